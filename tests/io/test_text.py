import pytest

import torchmar
from torchmar.io.descriptions.spectra import read_spectrum

SCANNER = (
    '[geometry]\nkind = "parallel"\nviews = 4\nbins = 6\nbin_mm = 1.5\n\n# Röntgen\n[image]\nsize = 4\npixel_mm = 1.5\n'
)
SCANNER += '[data]\nkind = "log"\n'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_scanner_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(SCANNER, "utf-8")
    (tmp_path / "saved.toml").write_bytes(SCANNER.upper().replace("\n", "\r\n").encode(encoding))
    assert torchmar.load_scanner(tmp_path / "saved.toml") == torchmar.load_scanner(tmp_path / "clean.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bin_mm = 1.5", "bin_mm = 1,5", "line 5.*decimals with a point"),
        ("[geometry]", "My scanner\n[geometry]", "line 1.*with #"),
        ('"log"', "“log”", "plain quotes"),
        ('"log"', '"log"\nspectrum = "C:\\data\\tube.csv"', "paths with /"),
        ("views = 4", "views = 4\nVIEWS = 5", "'views' twice"),
    ],
)
def test_what_toml_forbids_gets_its_cure(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(SCANNER.replace(old, new), "utf-8")
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.load_scanner(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "text",
    [
        "40.5,1\n80,3.25\n",
        "40.5, 1\r80, 3.25",
        "120 kVp spectrum\n\nkeV;photons\n40,5;1\n;\n80;3,25;\n",
        "sep=;\n40,5 ; 1\n80 ; 3,25E+00\n",
        '"keV","photons"\n"40,5","1"\n"80","3,25"\n',
        "40,5\t1\n80\t3,25\n",
        "  80    3,25  # the peak\n  40,5  1\n",
    ],
)
def test_a_spectrum_reads_the_same_however_it_was_typed(tmp_path, text):
    (tmp_path / "a.csv").write_bytes(text.encode("utf-16"))
    assert read_spectrum(tmp_path / "a.csv") == [(40.5, 1), (80, 3.25)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("40;900\n80;1,200\n", "line 2.*decimals or thousands"),
        ("40,5,1\n80,3\n", "line 1 should be"),
        ("40,1\n60,n/a\n80,3\n", "line 2 should be"),
        ("keV,n\nNaN,1\n80,3\n", "line 2 should be"),
        ("keV,n\n40,\n80,3\n", "line 2 should be"),
        ("#N/A,1\n80,3\n", "line 1 should be"),
        ("30,40\n90,60\n20,80\n", "weights first"),
        ("40000,1\n80000,3\n", "not in eV"),
    ],
)
def test_a_doubtful_spectrum_is_not_guessed_at(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(torchmar.InputError, match=message):
        read_spectrum(tmp_path / "a.csv")
