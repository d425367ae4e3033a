import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torchmar
from tests import dicom
from torchmar.simulation.phantoms import pelvis_hu

HU = pelvis_hu(torchmar.ImageGrid(size=96, pixel_mm=dicom.PIXEL_MM))


def test_the_command_scores_the_pairs_that_python_makes(run):
    dicom.save(dicom.ct(HU), Path("a.dcm"))
    Path("mine").mkdir()
    for index, item in enumerate(torchmar.datasets.SimulatedPairs("a.dcm", 64, repeats=2, seed=4)):
        np.save(f"mine/{index}.npy", item["truth"])
    line = "evaluate a.dcm --size 64 --repeats 2 --seed 4 --baselines fbp --method li --results mine --out out"
    status, printed, _ = run(line)
    assert status == 0
    assert Path("out/table.md").read_text("utf-8") in printed
    cases = list(csv.DictReader(Path("out/cases.csv").read_text().splitlines()))
    assert [(case["method"], float(case["body"]) < 0.01) for case in cases[3:]] == [
        ("fbp", False),
        ("li", False),
        ("mine", True),
    ]
    assert "exists already" in run(line)[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--method nmarr", "did you mean"), ("--size 64 --scanner aapm", "not both"), ("--split test", "no testmask")],
)
def test_bad_flags_leave_nothing_behind(run, flags, message):
    status, _, error = run(f"evaluate . {flags} --out out")
    assert (status, message in error, list(Path().iterdir())) == (2, True, [])


def test_simulate_takes_a_mask_as_an_array_or_a_picture(run):
    dicom.save(dicom.ct(HU), Path("a.dcm"))
    mask = np.zeros((192, 192), np.uint8)
    mask[90:100, 50:61] = 1
    np.save("mask.npy", mask)
    Image.fromarray(255 * mask).save("mask.png")
    for name in ("mask.npy", "mask.png"):
        assert run(f"simulate a.dcm --metal-mask {name} --metal steel --overwrite")[0] == 0
        assert np.array_equal(torchmar.load_scan("scan.npz").truth_metal, mask.reshape(96, 2, 96, 2).mean((1, 3)))
    np.save("mask.npy", 7 * mask)
    assert "from 0 to 1" in run("simulate a.dcm --metal-mask mask.npy --overwrite")[2]
