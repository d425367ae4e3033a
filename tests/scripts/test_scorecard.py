"""The scorecard's checks, its tables, and what it does without the data."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from scoring import ablation, recipes, record, tables
from scoring.sources import SOURCES

import torchmar
from tests.helpers import ROOT, projector_of, relative_error
from torchmar.methods.ablation import ablated, in_effect
from torchmar.methods.auto.tuning import CONE

RECORD = record.load()


def changed(name, method, figure, change, keys=None):
    cases = copy.deepcopy(RECORD[name])
    for key in keys or cases:
        cases[key]["scores"][method][figure] = change(cases[key]["scores"][method][figure])
    return record.regressions(SOURCES[name], cases, RECORD[name])


def test_the_record_has_every_case_and_the_quick_tier_every_source():
    assert {name: list(cases) for name, cases in RECORD.items()} == {
        name: list(map(str, source.cases)) for name, source in SOURCES.items()
    }
    assert all(source.quick and set(source.quick) <= set(source.cases) for source in SOURCES.values())


def test_the_docs_tables_are_those_of_the_record():
    pages = tables.pages(RECORD)
    assert {"README.md", "scorecard.md", "auto.md"} <= {path.name for path in pages}
    assert not [path.name for path, text in pages.items() if text != path.read_text("utf-8")]


def test_noise_and_gains_pass():
    assert not changed("xcist", "auto", "body", lambda value: 1.01 * value)
    assert not changed("xcist", "auto", "near", lambda value: 0.5 * value)
    assert not changed("syndeeplesion", "auto", "psnr_db", lambda value: value + 3)


def test_a_loss_is_named():
    assert "auto's body is 5% worse on average" in changed("xcist", "auto", "body", lambda value: 1.05 * value)[0]
    assert changed("xcist", "nmar", "body", lambda value: 1.1 * value, ["3"]) == ["nmar's body is 10% worse in case 3"]
    assert "psnr_db is 12% worse" in changed("syndeeplesion", "auto", "psnr_db", lambda value: value - 1)[0]
    assert "dice" in changed("xcist", "auto", "dice", lambda value: value - 0.1)[0]


def test_falling_behind_another_method_fails():
    assert "in case 3, auto has" in changed("xcist", "ignore", "near", lambda value: value / 10, ["3"])[0]


def test_a_map_that_flags_or_misses_more_fails():
    assert "the uncertainty map flags" in changed("xcist", "auto", "flagged", lambda value: 2 * value)[0]
    assert "the uncertainty map misses" in changed("xcist", "auto", "caught", lambda value: value / 2)[0]


def test_an_image_that_is_not_finite_fails():
    cases = copy.deepcopy(RECORD["xcist"])
    cases["3"]["scores"] = record.rounded({"auto": {"near": float("nan")}})
    assert any(
        "case 3 has no near for auto" in each for each in record.regressions(SOURCES["xcist"], cases, RECORD["xcist"])
    )


def test_an_ablation_reports_each_sources_largest_loss():
    cases = copy.deepcopy(RECORD["xcist"])
    for case in cases.values():
        case["scores"]["auto"]["near"] *= 1.1
    assert ablation.losses({"xcist": cases}, RECORD) == "xcist +10.0% (near)"
    assert len(set(ablation.FIELDS)) == len(ablation.FIELDS) == len(ablation.trials("all")) / 2
    assert ablation.trials("lags_mm = (2, 4)") == {"lags_mm = (2, 4)": {"lags_mm": (2, 4)}}
    with ablated(**ablation.trials("band_margins")["band_margins × 2"]):
        assert in_effect(CONE).band_margins == tuple(2 * each for each in CONE.band_margins)
    assert in_effect(CONE) == CONE


def test_without_the_data_it_says_what_it_skipped(tmp_path):
    places = ["--data", tmp_path / "none", "--cache", tmp_path / "cache", "--out", tmp_path / "out"]
    command = [sys.executable, "scripts/scorecard.py", "--quick", "--workers", "1", "xcist", "xcist-cones", *places]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert f"Skipped: xcist, 8 of 8 cases: {tmp_path / 'none'}" in done.stdout
    assert "xcist_cone.py is missing" in done.stdout


@pytest.mark.parametrize(("project", "detector"), [(recipes._by_astra, "flat"), (recipes._rebinned, "arc")])
def test_the_recipes_projectors_have_our_geometry(project, detector):
    pytest.importorskip("astra")
    distances = {"source_to_center_mm": 200, "source_to_detector_mm": 400}
    beam = torchmar.FanBeam(detector=detector, views=180, bins=100, bin_mm=2.0, **distances)
    scanner = torchmar.Scanner(beam, torchmar.ImageGrid(size=64, pixel_mm=1), torchmar.DataFormat())
    x, y = scanner.image.coordinates_mm()
    image = np.exp(-((x - 12) ** 2 / 50 + (y + 7) ** 2 / 20))
    assert relative_error(project(image, scanner), projector_of(scanner)(torch.tensor(image))) < 0.02
