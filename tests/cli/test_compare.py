import html
import re
from pathlib import Path

import numpy as np
import pytest

import torchmar
from tests.browser import browser, needs_chromium
from tests.dicom import ct, pelvis, save
from torchmar.metrics.truth import Truth

MARKUP = "</script><img src=x onerror=alert(1)>"
# Works the controls as a reader would, and returns what it saw.
PROBE = """ready.then(() => {
const grey = canvas => canvas.getContext("2d").getImageData(48, 48, 1, 1).data[0];
const nmar = () => grey(document.querySelector("[data-image=nmar]")), soft = nmar();
all("nav button").find(button => button.textContent == "Bone").click();
byId("slider").value = 20;
byId("slider").dispatchEvent(new Event("input"));
return { soft, bone: nmar(), clip: byId("over").style.clipPath, left: grey(byId("over")),
  right: grey(byId("under")), lines: all("polyline").length, injected: all("img").length };
})"""


@pytest.fixture
def page(run, hips):
    torchmar.save_scan(hips, "scan.npz")
    Path("odd.toml").write_text(f'[data]\nkey = "{MARKUP}"\n[method]\niterations = 3\n')
    assert run("compare scan.npz --methods wpsart-tv,NMAR --config odd.toml --out page.html")[0] == 0
    return Path("page.html").read_text("utf-8")


def test_the_page_stands_alone_with_its_scores_and_escapes_text(run, hips, page):
    scores = Truth(hips.truth_hu, hips.truth_metal, 3.7).scores(torchmar.reconstruct(hips, method="nmar"))
    cells = re.findall(r">([\d.]+)</td>", re.search("<tr><th>nmar</th>.*", page)[0])
    assert list(map(float, cells[:7])) == pytest.approx(list(scores.values()), rel=0.02)
    assert MARKUP not in page
    assert html.escape(MARKUP) in page
    assert not re.search(r"https?://|<link|<script [^>]*src", page)
    assert run("compare scan.npz --methods li --out page.html")[0] == 2


@needs_chromium
def test_the_controls_work_in_a_browser(hips, page):
    with browser() as tab:
        tab.open(Path("page.html"))
        seen = tab.value(PROBE)
    before, after = (torchmar.reconstruct(hips, method=name)[48, 48] for name in ("fbp", "nmar"))
    greys = [(after + 200) / 500, (after + 500) / 2000, (before + 500) / 2000, (after + 500) / 2000]
    assert [seen[name] for name in ("soft", "bone", "left", "right")] == pytest.approx(np.multiply(greys, 255), abs=1)
    assert "80%" in seen["clip"]
    assert seen["lines"] > 0
    assert seen["injected"] == 0


def test_a_page_of_dicom_names_no_patient(run):
    for z in range(2):
        save(ct(pelvis()[0], z), Path(f"Secret/{z}"))
    np.save("truth.npy", pelvis()[1].truth_hu)
    status, _, said = run("compare Secret --slice 2 --out out")
    assert (status, "--slice" in said) == (2, True)
    assert run("compare Secret --slice 1 --methods auto --truth truth.npy --out out")[0] == 0
    page = Path("out/compare.html").read_text("utf-8")
    assert "SSIM" in page
    assert "Secret" not in page


def test_scores_have_their_textbook_values():
    truth, metal = np.zeros((40, 40)), np.zeros((40, 40))
    truth[30:, :20], metal[:2, :4] = 1000, 1
    image = truth + np.where(np.arange(40) % 2, 10, -10)
    image[:2, :2] = 5000
    scores = Truth(truth, metal, 1.0).scores(image)
    expected = {
        "body_rmse_hu": 10,
        "psnr_db": 20 * np.log10(409.5),
        "streak_hu": 20,
        "bone_dice": 1,
        "metal_dice": 2 / 3,
    }
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    assert scores["ssim"] == pytest.approx(1 / (1 + 100 / (0.03 * 4095) ** 2), abs=2e-3)
