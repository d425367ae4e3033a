"""What the commands say about a scan reaches Python too, as warnings of our own class."""

import dataclasses
import json
import logging
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import torchmar
from tests.dicom import PIXEL_MM, pelvis
from tests.helpers import projector_of, tiny_projector
from torchmar.cli import main
from torchmar.compat import torch_radon
from torchmar.pipeline import devices, scans
from torchmar.pipeline.memory import MemoryBudget
from torchmar.pipeline.recipe import Recipe, Solution
from torchmar.solvers import checkpoints

pytestmark = pytest.mark.filterwarnings("error::torchmar.TorchmarWarning")


def with_geometry(scan, **changes):
    geometry = scan.scanner.geometry.replace(**changes)
    return dataclasses.replace(scan, scanner=dataclasses.replace(scan.scanner, geometry=geometry))


def as_logs(scan):
    scanner = dataclasses.replace(scan.scanner, data=scan.scanner.data.replace(kind="log"))
    return torchmar.Scan(np.log(scan.scanner.data.photons / scan.sinogram.clip(1)), scanner)


def cone():
    beam = torchmar.ConeBeam(
        views=24, rows=12, bins=24, row_mm=3, bin_mm=3, source_to_center_mm=200, source_to_detector_mm=300
    )
    grid = torchmar.VolumeGrid(size=20, pixel_mm=2, slices=8, slice_mm=2)
    x, y = grid.coordinates_mm()
    volume = torch.tensor(0.19 * (np.hypot(x, y) < 16) + 60 * (np.hypot(x - 4, y) < 4)).float().expand(grid.shape)
    return torchmar.Scan(
        torchmar.Projector(beam, grid)(volume).clamp_max(9).numpy(), torchmar.Scanner(beam, grid, torchmar.DataFormat())
    )


def command(line, capsys):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code, capsys.readouterr().err


def test_a_healthy_scan_raises_nothing(hips):
    assert np.isfinite(torchmar.reconstruct(hips)).all()


def test_a_short_run_on_a_healthy_scan_raises_nothing_else(hips):
    warnings.filterwarnings("ignore", "the image is uncertain")  # four iterations leave errors that the map marks
    assert np.isfinite(torchmar.reconstruct(hips, iterations=4)).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [({"arc_deg": -360}, "opposite sign"), ({"center_bin": 79}, "center_bin = 74"), ({"bin_mm": 0.455}, "as dense")],
)
def test_a_wrong_geometry_is_named_as_the_command_names_it(hips, change, words, tmp_path, capsys):
    wrong = with_geometry(hips, **change)
    if "bin_mm" in change:
        wrong = torchmar.Scan(wrong.sinogram, dataclasses.replace(wrong.scanner, image=wrong.scanner.image.scaled(0.1)))
    with pytest.warns(torchmar.TorchmarWarning) as caught:
        torchmar.reconstruct(wrong, method="fbp")
    assert any(words in str(each.message) and each.filename == __file__ for each in caught)
    torchmar.save_scan(wrong, tmp_path / "scan.npz")
    command(f"reconstruct {tmp_path}/scan.npz --method fbp --out {tmp_path}/out", capsys)
    assert json.loads((tmp_path / "out/run.json").read_text())["warnings"] == [str(each.message) for each in caught]


@pytest.mark.parametrize("value", [np.nan, 1e30, -np.inf])
@pytest.mark.parametrize("kind", ["counts", "log"])
def test_one_broken_reading_is_repaired(hips, kind, value):
    scan = hips if kind == "counts" else as_logs(hips)
    broken = scan.sinogram.copy()
    broken[40, 70] = value
    with pytest.warns(torchmar.TorchmarWarning, match="repaired 1 "):
        image = torchmar.reconstruct(torchmar.Scan(broken, scan.scanner), iterations=2)
    assert np.abs(image - torchmar.reconstruct(scan, iterations=2)).mean() < 3
    np.testing.assert_equal(broken[40, 70], np.float32(value))


def test_broken_readings_in_a_cone_and_in_a_batch(hips):
    for scan in (cone(), torchmar.Scan(np.stack([hips.sinogram] * 2), hips.scanner)):
        scan.sinogram[1, 5, 3] = np.nan
        with pytest.warns(torchmar.TorchmarWarning) as caught:
            assert np.isfinite(torchmar.reconstruct(scan, method="li")).all()
        assert any("repaired 1 " in str(each.message) for each in caught)


def test_ignored_rays_may_hold_anything(hips):
    broken, ignored = hips.sinogram.copy(), np.arange(150) % 10 == 3
    broken[:, ignored] = np.nan
    image = torchmar.reconstruct(torchmar.Scan(broken, hips.scanner), method="li", ignore_rays=ignored)
    np.testing.assert_allclose(image, torchmar.reconstruct(hips, method="li", ignore_rays=ignored), atol=0.1)


def test_data_that_cannot_be_right_are_refused(hips):
    with pytest.raises(torchmar.InputError, match='kind = "counts"'):
        torchmar.reconstruct(torchmar.Scan(hips.sinogram, as_logs(hips).scanner))
    with pytest.raises(torchmar.InputError, match="NaN"):
        torchmar.reconstruct(torchmar.Scan(hips.sinogram * np.nan, hips.scanner))


def test_a_methods_warnings_are_raised(hips):
    with pytest.warns(torchmar.TorchmarWarning) as caught:
        torchmar.reconstruct(with_geometry(hips, arc_deg=250), iterations=4)
    assert any("unexplained" in str(each.message) for each in caught)
    with pytest.warns(torchmar.TorchmarWarning, match="clipped at 2000"):
        torchmar.correct_image(pelvis()[0].clip(max=2000), PIXEL_MM)


def test_notes_are_apart_from_warnings(hips, tmp_path, capsys, caplog):
    scan = torchmar.Scan(hips.sinogram, dataclasses.replace(hips.scanner, data=hips.scanner.data.replace(photons=None)))
    with pytest.warns(torchmar.TorchmarNote, match="taken to be air"):
        torchmar.reconstruct(scan, method="fbp")
    torchmar.save_scan(scan, tmp_path / "scan.npz")
    assert (
        "note: the scanner does not give"
        in command(f"reconstruct {tmp_path}/scan.npz --method fbp --out {tmp_path}/out", capsys)[1]
    )
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert (len(record["notes"]), record["warnings"]) == (1, [])

    with caplog.at_level(logging.INFO, "torchmar"), warnings.catch_warnings(record=True, action="always") as caught:
        torchmar.reconstruct(cone())
    assert "tell little" in caplog.text
    assert not [each for each in caught if "tell little" in str(each.message)]


def test_a_setting_without_effect_is_named(hips, tmp_path, capsys):
    A = tiny_projector()
    with pytest.warns(torchmar.TorchmarWarning, match="auto does not read repair_bins, step; leave them out"):
        torchmar.make_method(A, step=torch.nn.Parameter(torch.tensor(0.5)), repair_bins=False, denoising=2)
    with pytest.warns(torchmar.TorchmarWarning, match="nmar does not read penalty"):
        torchmar.make_method(A, method="nmar", penalty=torchmar.TotalVariation())
    with pytest.warns(torchmar.TorchmarWarning, match="fbp does not read iterations; leave it out"):
        torchmar.reconstruct(hips, method="fbp", iterations=3, repair_bins=False)
    with pytest.warns(torchmar.TorchmarWarning, match="auto on images does not read denoising"):
        torchmar.correct_image(pelvis("none")[0], PIXEL_MM, denoising=2, neighbours=False)
    torchmar.save_scan(hips, tmp_path / "scan.npz")
    status, said = command(f"reconstruct {tmp_path}/scan.npz --method li --alpha 0.1 --out {tmp_path}/out", capsys)
    assert (status, "warning: li does not read alpha" in said) == (0, True)


@pytest.mark.parametrize("method", ["fbp", "li", "nmar", "wpsart-tv", "wpsart-pics", "auto"])
def test_a_setting_that_a_method_does_not_declare_changes_nothing(hips, method):
    from tests.promises.program import SETTINGS

    changed = SETTINGS | {"monotone_prior": False, "metal_from": "fbp", "fewest_counts": 1e4, "fill_rim": False}
    A, counts = projector_of(hips.scanner), torch.tensor(hips.sinogram)
    with pytest.warns(torchmar.TorchmarWarning, match="does not read"):
        with_all = torchmar.make_method(A, hips.scanner.data, method=method, **changed)
    read = {name: value for name, value in changed.items() if name in with_all.reads}
    assert torch.equal(with_all(counts), torchmar.make_method(A, hips.scanner.data, method=method, **read)(counts))


def test_a_gradient_that_would_be_lost_is_named():
    length = torch.tensor(2.0, requires_grad=True)
    with pytest.warns(torchmar.TorchmarWarning, match="bin_mm requires a gradient"):
        torchmar.ParallelBeam(views=4, bins=4, bin_mm=length)
    with pytest.warns(torchmar.TorchmarWarning, match="center_mm requires a gradient"):
        torchmar.ImageGrid(size=4, pixel_mm=1, center_mm=(length, 0))
    with pytest.warns(torchmar.TorchmarWarning, match="angles requires a gradient"):
        torch_radon.Radon(8, torch.arange(4) * length)
    with pytest.warns(torchmar.TorchmarWarning, match="poses requires a gradient"):
        torchmar.ConeBeam(rows=12, bins=24, poses=torch.tensor(cone().scanner.geometry.vectors(), requires_grad=True))
    assert torchmar.ParallelBeam(views=4, bins=4, bin_mm=length.detach()).bin_mm == 2


def test_a_gpu_that_fails_its_trial_gives_way(hips):
    if torch.cuda.is_available():
        pytest.skip("this GPU works")
    with mock.patch("torch.cuda.is_available", return_value=True):
        with pytest.warns(torchmar.TorchmarNote, match="ran on the CPU, since the GPU failed"):
            image = torchmar.reconstruct(hips, method="fbp", device="auto")
        with pytest.raises(torchmar.InputError, match="--device cpu"):
            torchmar.reconstruct(hips, method="fbp", device="cuda")
    np.testing.assert_array_equal(image, torchmar.reconstruct(hips, method="fbp"))


def test_the_cpu_takes_over_the_checkpoints_of_a_gpu_that_failed(monkeypatch):
    def solve(recipe, device):
        numbers.append(checkpoints.slot().number)
        if device.type == "cuda":
            raise torch.OutOfMemoryError
        numbers.append(checkpoints.slot().number)
        return Solution(None, [], device)

    numbers = []
    monkeypatch.setattr(devices, "choose_device", lambda _: (torch.device("cuda"), []))
    with checkpoints.keeping(mock.Mock()):
        devices.on_best_device(Recipe(None, "auto"), solve)
    assert numbers == [0, 0, 1]


@pytest.mark.parametrize("free_bytes", [3e8, 3e10], ids=["by the estimate", "on the way"])
def test_a_scan_that_does_not_fit_the_gpu_runs_on_the_cpu(monkeypatch, free_bytes):
    def method_for(scanner, settings, device, backend):
        if device.type == "cuda":
            raise torch.OutOfMemoryError
        return build(scanner, settings, device, backend)

    build, scan = scans.method_for, cone()
    for module in ("devices", "memory"):
        monkeypatch.setattr(f"torchmar.pipeline.{module}.choose_device", lambda _: (torch.device("cuda"), []))
    monkeypatch.setattr(MemoryBudget, "_gpu_bytes_and_workers", (free_bytes, 1))
    monkeypatch.setattr(scans, "method_for", method_for)
    with pytest.warns(torchmar.TorchmarWarning) as caught:
        assert torchmar.reconstruct(scan, method="fbp", device="auto").shape == (8, 20, 20)
    assert "too little free memory" in str(caught[0].message)
    if free_bytes < 1e9:
        with pytest.raises(torchmar.InputError, match=r"GPU memory.*--device cpu"):
            torchmar.reconstruct(scan, method="fbp", device="cuda")
