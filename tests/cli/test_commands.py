import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmar
from tests.helpers import DATA, needs_data


@pytest.fixture
def scan_file(run, hips):
    torchmar.save_scan(hips, "scan.npz")


def test_a_run_leaves_its_image_record_picture_and_events(run, hips, scan_file):
    Path("quick.toml").write_text(
        '[method]\nmethod = "wpsart-pics"\niterations = 9\nprior_iterations = 2\nalpha = 0.2\n'
    )
    assert run("reconstruct scan.npz --config quick.toml --iterations 3 --no-weighted --out out")[0] == 0
    settings = {"method": "wpsart-pics", "iterations": 3, "prior_iterations": 2, "alpha": 0.2, "weighted": False}
    image, record = np.load("out/image.npy"), json.loads(Path("out/run.json").read_text())
    assert image.dtype == np.float32
    np.testing.assert_array_equal(image, torchmar.reconstruct(hips, **settings))
    assert settings.items() <= record["configuration"]["method"].items()
    assert record["configuration"]["geometry"]["kind"] == "fan-flat"
    assert (record["version"], record["backend"], record["warnings"]) == (1, "numba", [])
    assert np.asarray(Image.open("out/picture.png")).std() > 30

    events = EventAccumulator("out").Reload()
    for name in ("residual", "penalty", "penalty_image", "penalty_difference", "step", "rejected", "body_rmse_hu"):
        assert [event.step for event in events.Scalars(f"final/{name}")] == [1, 2, 3]
    assert events.Scalars("final/body_rmse_hu")[-1].value == pytest.approx(record["errors"]["body_rmse_hu"])
    assert {"prior/iterate", "final/iterate", "result/prior", "result/trace"} <= set(events.Tags()["images"])
    assert "| alpha | 0.2 |" in str(events.Tensors("parameters/method/text_summary")[0])


def test_results_are_never_overwritten_unasked(run, scan_file):
    for _ in range(2):
        assert run("reconstruct scan.npz --method fbp")[0] == 0
    first, _ = sorted(Path("runs").iterdir())
    before = (first / "image.npy").read_bytes()
    assert run(f"reconstruct scan.npz --method li --out {first}")[0] == 2
    assert (first / "image.npy").read_bytes() == before
    assert run(f"reconstruct scan.npz --method li --out {first} --overwrite")[0] == 0
    assert (first / "image.npy").read_bytes() != before
    assert len(list(first.glob("events.*"))) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct absent.npy --scanner aapm", "absent.npy: no such file"),
        ("reconstruct small.npy", "give --scanner"),
        ("reconstruct small.npy --scanner aapm", "1000 views of 900 bins"),
        ("reconstruct short.raw --scanner aapm", "12 bytes"),
        ("reconstruct small.npy --scanner apm", "did you mean 'aapm'"),
        ("reconstruct small.npy --scanner aapm --pixel-mm 5", "passes through the image"),
        ("reconstruct scan.npz --method magic", "li, nmar"),
        ("reconstruct scan.npz --alpha 3", "less than or equal to 1"),
        ("reconstruct scan.npz --method wpsart-tv --subsets 500", "between 1 and 144"),
        ("reconstruct scan.npz --metal titanum", "did you mean 'titanium'"),
        ("reconstruct scan.npz --device cuda:77", "--device cpu"),
        ("reconstruct scan.npz --config typo.toml", "typo.toml: [method]: unknown key 'iteratons'"),
        ("reconstruct scan.npz --out scan.npz", "choose another --out"),
        ("simulate pelvic", "did you mean 'pelvis'"),
        ("simulate small.npy --out new.npz", "--pixel-mm"),
        ("simulate short.raw", "save the slice as .npy"),
        ("compare scan.npz --truth short.raw --out page.html", "save the slice as .npy"),
        ("simulate pelvis --out scan.npz", "--overwrite"),
    ],
)
def test_bad_input_exits_with_one_line_and_writes_nothing(run, scan_file, line, message):
    np.save("small.npy", np.ones((5, 7)))
    Path("short.raw").write_bytes(bytes(12))
    Path("typo.toml").write_text("[method]\niteratons = 3\n")
    before = set(Path().iterdir())
    status, _, error = run(line if "--out" in line or "reconstruct" in line else f"{line} --out new.npz")
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
    assert set(Path().iterdir()) == before


@needs_data
def test_a_simulated_slice_reconstructs_with_no_flags_for_its_scanner(run):
    Path("few.toml").write_text("[geometry]\nviews = 200\n[simulation]\nrefinement = 1\nsubrays = 1\n")
    assert (
        run(f"simulate {DATA}/anatomy/pelvis_a.dcm --implants hips --metal steel --config few.toml --photons 1e7")[0]
        == 0
    )
    assert run("reconstruct scan.npz --method nmar --out out")[0] == 0
    record = json.loads(Path("out/run.json").read_text())
    assert record["metal_pixels"] == pytest.approx(2 * np.pi * (14 / 0.9766) ** 2, rel=0.15)
    assert record["errors"]["body_rmse_hu"] < 60


def test_help_does_not_load_torch():
    program = (
        "import sys; from torchmar.cli import main\n"
        "try: main(['reconstruct', '--help'])\n"
        "finally: assert 'torch' not in sys.modules"
    )
    assert (
        "--alpha" in subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
    )
