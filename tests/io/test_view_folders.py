import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.helpers import ROOT
from tests.io.projections import COUNTS, DARK, FLAT, LOGS, ROWS, SINOGRAMS, VIEWS, check, load, scanner
from torchmar import InputError
from torchmar.io.descriptions.scanners import to_tables
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader

LOG, STEEL_WIRE = scanner("log"), ROOT.parent / "shared/data/measured/steel-wire"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, images):
    for number, image in enumerate(images):
        (path := Path(name(number) if callable(name) else name.format(number))).parent.mkdir(
            parents=True, exist_ok=True
        )
        tifffile.imwrite(path, image)


def items(folder="scan", described=LOG, **flags):
    return contents(Path(folder), Reader(scanner=to_tables(described), **flags)).items


@pytest.mark.parametrize(
    "name",
    [
        "scan/p{}.tif",
        "scan/deeper/2024-01-rod3-{:04}.TIFF",
        "scan/white_rock_1.{}.tif",
        lambda number: f"scan/at_{number * 7.5 - 30}deg.tif",
        lambda number: f"scan/t{(number * 7) % 13}_{number + 5}.tif",
    ],
)
def test_views_are_one_scan_in_the_order_of_their_numbers(name):
    write(name, LOGS)
    assert not check("scan", LOG)
    assert [(item.place, item.open().leading) for item in items()] == [(Path(), (ROWS,))]


@pytest.mark.parametrize(
    ("views", "flat", "dark"),
    [
        ("scan/tomo_{}.tif", "scan/flat_{}.tif", "scan/tomo_darkfield{}.tif"),
        ("scan/tiffs/{}.tif", "scan/flat_scan_{}.tif", "scan/dark{}.tif"),
        ("scan/views/img{}.tif", "scan/flats/img{}.tif", "scan/darks/img{}.tif"),
    ],
)
def test_fields_in_the_folder_are_not_views(views, flat, dark):
    write(views, COUNTS), write(flat, [FLAT + 9, FLAT - 9]), write(dark, [DARK])
    write(str(Path(views).with_name("preview.tif")), [DARK[:, :9]])
    assert "2 file(s) for the flat field" in check("scan")
    assert len(items(described=scanner())) == 1


def test_given_fields_are_not_views():
    write("scan/{}.tif", [*COUNTS, FLAT]), write("scan/closed/{}.tif", [DARK] * 2)
    check("scan", flat=f"scan/{VIEWS}.tif", dark="scan/closed")


@pytest.mark.parametrize("name", ["scan/{}/{{}}.tif", "scan/{}_{{}}.tif"])
def test_each_scan_has_its_own_fields(name):
    for sample, gain in (("a", 1), ("b", 2)):
        (
            write(name.format(sample), (COUNTS - DARK) * gain),
            write(name.format(sample).format("flat"), [(FLAT - DARK) * gain]),
        )
    scans = [item.open().read(1)[0] for item in items(described=scanner())]
    np.testing.assert_allclose(
        [scan.sinogram / scan.scanner.data.photons for scan in scans], [np.exp(-LOGS[:, 1])] * 2, 1e-4
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "has 11 TIFF files .* 12 views .* skip after 4"),
        (lambda path: path.rename("scan/p04.tif"), "p04.tif and p4.tif have the same number"),
        (lambda path: path.write_bytes(b""), "p5.tif: is empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "p5.tif: is truncated"),
        (lambda path: tifffile.imwrite(path, LOGS[0, :2]), "p5.tif has shape"),
    ],
)
def test_a_faulty_folder_is_one_error(spoil, message):
    write("scan/p{}.tif", LOGS)
    spoil(Path("scan/p5.tif"))
    (item,) = items()
    with pytest.raises(InputError, match=message):
        item.open()


def test_a_gap_among_enough_files_is_warned_of():
    write(lambda number: f"scan/{number + (number > 4)}.tif", LOGS)
    assert "gaps" in check("scan", LOG)


def test_sinograms_stay_a_batch():
    write("scan/{}.tif", [SINOGRAMS[0]] * VIEWS)
    assert len(items()) == VIEWS
    assert "name their folder 'views'" in items()[0].open().notes[0]
    assert [item.open().leading for item in items(Path("scan").rename("views"))] == [(VIEWS,)]


@pytest.mark.parametrize("changed", ["scan/3.tif", "scan/flat.tif"])
def test_a_changed_file_changes_each_slices_origin(changed):
    write("scan/{}.tif", COUNTS), write("scan/flat.tif", [FLAT])
    (item,) = items(described=scanner())
    before = item.open().origin(1)
    assert item.open().origin(1) == before != item.open().origin(2)
    os.utime(changed, (1, 1))
    assert item.open().origin(1) != before
    assert Path(changed) in item.files


@pytest.mark.skipif(not STEEL_WIRE.exists(), reason="needs ../shared/data")
def test_a_measured_folder():
    described = scanner(views=91, bins=160)
    fields = {name: STEEL_WIRE / f"{name}_00001.tiff" for name in ("flat", "dark")}
    scan = load(STEEL_WIRE / "tiffs", described, **fields)[0]
    assert scan.sinogram.shape == (135, 91, 160)
    np.testing.assert_array_equal(load(STEEL_WIRE, described)[0].sinogram, scan.sinogram)
