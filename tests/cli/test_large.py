"""A cone scan over the memory budget, through the command."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

import torchmar
from tests.pipeline.test_large import BEAM, GRID, scan_of
from torchmar.io.descriptions.scanners import to_tables
from torchmar.pipeline import memory
from torchmar.pipeline.large import correcting, plan
from torchmar.runs import job, slabs

LINE = "reconstruct scan.npz --iterations 2 --memory-gb 0.56"
VOLUMES = ("image", "metal", "uncertainty", "uncorrected")


@pytest.fixture
def scan(run, monkeypatch):
    monkeypatch.setattr(plan, "_SLICES", (5,))
    torchmar.save_scan(scan := scan_of(), "scan.npz")
    return scan


@pytest.mark.filterwarnings("ignore::torchmar.TorchmarWarning")
def test_slabs_resume_on_workers_and_give_what_python_gives(run, scan, monkeypatch):
    def interrupted(slab, recipe):
        if len(done) == 2:
            raise KeyboardInterrupt
        done.append(slab)
        return solve(slab, recipe)

    image, uncertainty = torchmar.reconstruct(scan, iterations=2, memory_gb=0.56, return_uncertainty=True)
    done, solve = [], slabs.solve
    monkeypatch.setattr(slabs, "solve", interrupted)
    assert run(f"{LINE} --out out")[0] == 130
    monkeypatch.delattr(correcting, "solve_layer")
    status, _, said = run(f"{LINE} --out out --workers 1")
    assert (status, "2 of 4 slabs are done" in said, Path("out/.unfinished").exists()) == (0, True, False)

    ours = {name: np.load(f"out/{name}.npy") for name in VOLUMES}
    assert np.abs(ours["image"] - image).max() < 0.1
    assert np.abs(ours["uncertainty"] - uncertainty).max() < 0.1
    assert np.abs(ours["uncorrected"] - torchmar.reconstruct(scan, method="fbp")).max() < 1
    assert np.array_equal(ours["metal"], image > 3000)
    for name in VOLUMES[:3]:
        assert np.array_equal(np.asarray(nibabel.load(f"out/{name}.nii").dataobj).T, ours[name])
    record = json.loads(Path("out/run.json").read_text())
    assert record["metal_pixels"] == ours["metal"].sum() > 0
    assert any("binned by 2" in note and "4 slab(s)" in note for note in record["notes"])


def test_a_volume_that_could_not_be_written_is_kept(run, scan, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    line = "reconstruct scan.npz --method li --memory-gb 0.555 --out out"
    with monkeypatch.context() as patch:
        patch.setattr(job.results, "write_results", full_disk)
        assert run(line)[0] == 1
    status, _, said = run("compare out --out page.html")
    assert (status, "repeat its command" in said) == (2, True)
    monkeypatch.delattr(job, "SlabRun")
    status, _, said = run(line)
    assert (status, "the volume is done" in said, "4 slab(s)" in said) == (0, True, True)
    assert np.array_equal(np.load("out/metal.npy"), np.load("out/image.npy") > 3000)


def test_counts_with_fields_and_faults_are_repaired_on_disk_as_in_memory(run, monkeypatch):
    random, lines = np.random.default_rng(0), scan_of().sinogram
    flat = random.uniform(9000, 11000, BEAM.shape[1:])
    counts = flat * np.exp(-lines) * random.uniform(0.9, 1.1, (BEAM.views, 1, 1))
    counts[:, 12, 40], counts[30], flat[20, 25] = 0, 0, 0
    Path("scans").mkdir()
    for name, values in {
        "scans/a": counts + 100,
        "scans/b": counts + 100,
        "flat": flat + 100,
        "dark": 0 * flat + 100,
    }.items():
        np.save(name, values.astype("u2"))
    tables = to_tables(torchmar.Scanner(BEAM, GRID, torchmar.DataFormat(kind="counts", kvp=120)))
    rows = (f"{name}.{key} = {json.dumps(value)}" for name, table in tables.items() for key, value in table.items())
    Path("scanner.toml").write_text("\n".join(rows))
    line = "reconstruct scans --scanner scanner.toml --flat flat.npy --dark dark.npy --method fbp --export tiff"
    assert run(f"{line} --out whole")[0] == 0
    monkeypatch.setattr(memory.MemoryBudget, "plan", lambda *_, **__: plan.Plan(2, 7, 0))
    assert run(f"{line} --out slabs")[0] == 0
    whole, in_slabs = (json.loads(Path(each, "b/run.json").read_text()) for each in ("whole", "slabs"))
    assert (in_slabs["warnings"], in_slabs["files"]) == (whole["warnings"], whole["files"])
    assert len(whole["warnings"]) >= 3
    assert "3 slab(s)" in " ".join(in_slabs["notes"])
    assert np.abs(np.load("slabs/b/image.npy") - np.load("whole/b/image.npy")).max() < 1


def test_a_resumed_run_gives_a_new_export_to_the_scans_that_were_finished(run, scan):
    Path("scans").mkdir()
    Path("scans/a.npz").write_bytes(Path("scan.npz").read_bytes())
    Path("scans/b.npz").write_bytes(b"damaged")
    line = "reconstruct scans --method fbp --out out"
    assert run(line)[0] != 0
    Path("scans/b.npz").write_bytes(Path("scan.npz").read_bytes())
    assert run(f"{line} --export tiff")[0] == 0
    assert sorted(path.parent.name for path in Path("out").glob("*/image.tif")) == ["a", "b"]
