import csv
import io
import math

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import projector_of
from torchmar.datasets import Scores, SimulatedPairs
from torchmar.simulation.phantoms import pelvis_hu

WATER = float(torchmar.attenuation("water"))


@pytest.fixture(scope="module")
def pairs():
    return SimulatedPairs(pelvis_hu(torchmar.ImageGrid(size=96, pixel_mm=4)), 96, repeats=2, implants="cups")


def test_folders_in_either_unit_score_their_known_error(pairs, tmp_path):
    (tmp_path / "per-cm").mkdir()
    for name, item in zip(pairs.names, pairs, strict=True):
        (tmp_path / "hu" / name).mkdir(parents=True)
        np.save(tmp_path / "hu" / name / "image.npy", item["truth"] / WATER * 1000 - 1000 + 20)
        np.save(tmp_path / "per-cm" / f"{name}.npy", item["truth"][None] + 0.02 * WATER)
    scores = torchmar.evaluate([tmp_path / "hu", str(tmp_path / "per-cm")], pairs, baselines=[])
    assert len(scores.cases) == 4
    for case in scores.cases:
        mask = pairs[int(case["case"])]["mask"]
        psnr_db = 20 * math.log10(0.5 / (0.02 * 0.192 * math.sqrt((mask == 0).float().mean())))
        assert [case["near"], case["body"], case["psnr_db"]] == pytest.approx([20, 20, psnr_db], abs=0.02)
        assert case["metal_mm2"] == pytest.approx(float(mask.sum()) * (400 / 96) ** 2, rel=1e-4)


def test_a_name_a_method_and_a_module_agree_and_none_sees_the_truth(pairs):
    class Spoiler(torch.nn.Module):
        def forward(self, batch):
            assert not any([self.training, torch.is_grad_enabled(), "truth" in batch])
            batch["sinogram"].zero_()
            return batch["uncorrected"][:, None]

    spoiler, layer = Spoiler(), torchmar.make_method(projector_of(pairs.scanner), pairs.scanner.data, method="fbp")
    scores = torchmar.evaluate([spoiler, layer], pairs)
    assert [case["method"] for case in scores.cases[:5]] == ["fbp", "li", "nmar", "Spoiler", "fbp (module)"]
    assert [scores.mean("Spoiler"), scores.mean("fbp (module)")] == pytest.approx([scores.mean("fbp")] * 2, rel=0.02)
    assert spoiler.training


def test_the_tables_hold_the_means_by_size_with_the_best_in_bold(tmp_path):
    cases = [
        {"case": str(area), "method": method, "metal_mm2": area, "psnr_db": area + gain, "ssim": 0.9}
        | {"near": math.nan if area == 100 else area - gain, "body": 5.0}
        for area in range(10, 101, 10)
        for method, gain in (("li", 0), ("u_net & co", 1))
    ]
    Scores(cases).save(tmp_path)
    rows = list(csv.DictReader(io.StringIO(Scores(cases).table("csv"))))
    assert [(row["metal_mm2"], row["cases"], row["psnr_db"], row["near"]) for row in (rows[0], rows[4], rows[5])] == [
        ("90 to 100", "2", "95.0", "90.0"),
        ("10 to 20", "2", "15.0", "15.0"),
        ("All", "10", "55.0", "50.0"),
    ]
    markdown, latex = ((tmp_path / name).read_text("utf-8") for name in ("table.md", "table.tex"))
    assert "| 95.00 / **0.9000**" in markdown
    assert "| **89.0** / **5.0**" in markdown
    assert r"u\_net \& co & \textbf{96.00} / \textbf{0.9000} & " in latex
    assert latex.isascii()
    assert len((tmp_path / "cases.csv").read_text().splitlines()) == 21


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("nmarr", "did you mean 'nmar'"),
        ("no/folder", "no such folder"),
        (".", r"neither 0\.npy nor 0/image\.npy"),
        (3, "is no method"),
        (lambda batch: batch["sinogram"], "on case 0: the shapes should be the same"),
        (lambda batch: batch["li_image"] * math.nan, "not finite"),
        (lambda batch: None, "array or a tensor"),
    ],
)
def test_bad_methods_are_refused(pairs, method, message):
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.evaluate(method, pairs, baselines=[])
