"""The Triton kernels: on a GPU where there is one, and else under Triton's interpreter."""

import concurrent.futures
import dataclasses
import multiprocessing
import re

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import KINDS, awkward_projector, beam, noise, relative_error
from tests.projection.ptx import MAPS, compiled, count, loops
from tests.projection.test_gpu_cone import cone_layout
from torchmar.geometry import Layout
from torchmar.geometry.rays import detector, pixel_table
from torchmar.projection import backends
from torchmar.projection.backends import reference

triton = pytest.importorskip("triton")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(scope="module")
def run():
    """Calls a function where the kernels can run. The interpreter must be chosen before Triton is imported."""
    if DEVICE == "cuda":
        yield lambda function, *arguments: function(*arguments)
        return
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TRITON_INTERPRET", "1")
            pool.submit(int).result()
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def given(name, layout, views, items):
    rays = len(range(layout.beam.views)[views]), *layout.beam.shape[1:]
    return noise(items, *(layout.grid.shape if name in ("project", "backproject_adjoint") else rays))


def errors(layout, views, items, dtype):
    found, (ours, plain) = {}, (backends.load(each, torch.device(DEVICE), layout) for each in ("triton", "torch"))
    for name in MAPS:
        tensor = given(name, layout, views, items)
        expected = getattr(plain, name)(tensor, layout, views)
        found[name] = relative_error(getattr(ours, name)(tensor.to(DEVICE, dtype), layout, views).cpu(), expected)
    return found


def small_layout(kind, size=(9, 17), **more):
    """Nothing square or centred, and more than one tile each way."""
    more = {"bins": 19, "angles_deg": [7, 45, 200, 270], "center_bin": 9.8, "reverse_bins": True} | more
    return Layout(beam(kind, **more), torchmar.ImageGrid(size=size, pixel_mm=1.7, center_mm=(3, -2)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_agree_with_the_reference(run, kind):
    found = run(errors, small_layout(kind), slice(1, 4, 2), 3 if kind == "flat" else 1, torch.float32)
    assert max(found.values()) < 1e-5, found


CLOSE = {"source_to_center_mm": 11.5, "source_to_detector_mm": 20.0}
EXTREMES = {
    "dense rays in two blocks": small_layout("flat", (4, 5), bins=140, bin_mm=0.12, center_bin=100, angles_deg=[40]),
    "sparse rays": small_layout("parallel", (6, 8), bins=3, bin_mm=4.5, center_bin=1.2, angles_deg=[130]),
    "source at the corner": small_layout("flat", (6, 7), angles_deg=[-35], **CLOSE),
    "bins of 80 degrees": small_layout("arc", (6, 7), bins=3, bin_mm=16, center_bin=1, angles_deg=[-35], **CLOSE),
    "over depth": dataclasses.replace(small_layout("flat", (4, 5), angles_deg=[70], **CLOSE), inverse_square=False),
    "one pixel, two groups": small_layout("arc", (1, 1), angles_deg=[10]),
}


@pytest.mark.parametrize("case", EXTREMES)
def test_the_kernels_agree_in_extreme_geometries(run, case):
    found = run(errors, EXTREMES[case], slice(None), 3 if "groups" in case else 2, torch.float64)
    assert max(found.values()) < 1e-12, found


CONES = {
    "some views, three items": (
        cone_layout((2, 1, 1), rows=2, bins=2, row_mm=3, angles_deg=[7, 100, 200, 290], reverse_bins=True),
        slice(1, 4, 2), 3, torch.float32,
    ),
    "an arc with rays along every axis": (
        cone_layout((2, 2, 3), (0.44, -0.44, 0), 1.5, detector="arc", rows=3, bins=4, angles_deg=[45], tilt_deg=10),
        slice(None), 2, torch.float64,
    ),
    "two tiles across, two groups": (
        cone_layout((1, 1, 9), rows=1, bins=9, bin_mm=2.4, angles_deg=[80]), slice(None), 3, torch.float64,
    ),
    "two tiles down": (
        cone_layout((17, 1, 1), rows=17, bins=2, row_mm=1.6, angles_deg=[10]), slice(None), 1, torch.float64,
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CONES)
def test_the_kernels_for_cones_agree_with_the_reference(run, case):
    found = run(errors, *CONES[case])
    assert max(found.values()) < (1e-5 if CONES[case][-1] == torch.float32 else 1e-12), found


def adjoint_error(layout, views):
    sinograms = given("project_adjoint", layout, views, 1)
    found = backends.load("triton", torch.device(DEVICE)).project_adjoint(sinograms.to(DEVICE), layout, views)
    return relative_error(found.cpu(), reference.project_adjoint(sinograms, layout, views))


def test_each_block_of_pixels_takes_its_own_count_of_taps(run):
    near = {"source_to_center_mm": 70.0, "source_to_detector_mm": 140.0, "bins": 60, "center_bin": 30}
    assert run(adjoint_error, small_layout("flat", (33, 34), angles_deg=[140, -35], **near), slice(1, 2)) < 1e-12


@pytest.mark.parametrize("seed", range(18))
def test_the_bounds_on_the_taps_hold_every_weight(seed):
    from torchmar.projection.backends.gpu import bounds

    random, bins = np.random.default_rng(seed), 50
    height, width = size = random.integers(1, 70, 2).tolist()
    grid = torchmar.ImageGrid(size=size, pixel_mm=1.0, center_mm=random.uniform(-9, 9, 2).tolist())
    source, angle = grid.radius_mm * random.choice([1.01, 1.3, 4]), random.choice([0, 45, *random.uniform(0, 360, 4)])
    fan = {"source_to_center_mm": source, "source_to_detector_mm": 1.75 * source} if seed % 3 else {}
    bin_mm = random.uniform(0.1, 2.5) * grid.radius_mm / bins
    layout = Layout(beam(KINDS[seed % 3], bins=bins, bin_mm=bin_mm, angles_deg=[angle], **fan), grid)
    rays, (rows, columns) = torch.eye(bins, dtype=torch.float64)[:, None], np.mgrid[:height, :width]

    (center, pitch, curved), (frame,) = detector(layout), pixel_table(layout)
    across, along = np.tensordot(frame, [columns, rows, np.ones(size)], 1)
    landing = center + (np.arctan(across / along) if curved else across / along) / pitch
    touched = reference.project_adjoint(rays, layout, slice(None)).numpy() > 0
    taps = bounds.rays_per_pixel(layout)[rows // bounds.BLOCK, columns // bounds.BLOCK, 0]
    assert ((2 * abs(np.arange(bins)[:, None, None] - landing) < taps) | (taps == bins))[touched].all()

    (limits,), wedges = bounds.wedges(layout, 8), reference.backproject(rays, layout, slice(None)).numpy() > 0
    for ray, (ratio, wedge) in enumerate(zip(bounds.ratios(layout)[1:-1], wedges, strict=True)):
        per_column, per_row, _ = abs(frame[0] - ratio * frame[1])
        pixels, (first, stop, widest, growth) = wedge.sum(int(per_column >= per_row)), limits[ray // 8]
        lines = np.arange(len(pixels))
        assert (pixels <= np.ceil(widest + growth * lines) * ((first <= lines) & (lines < stop))).all()


def through_the_modules(backend, device):
    """A polyenergetic projection of two images, its FBP, and a gradient through both."""
    layout, spectrum = small_layout("flat", (5, 6), angles_deg=[20, 110]), torchmar.Spectrum([50, 90], [1, 2])
    projector = torchmar.Projector(layout.beam, layout.grid, backend=backend)
    model = torch.nn.Sequential(torchmar.PolyenergeticProjector(projector, spectrum), torchmar.FBP(projector))
    image = noise(2, 5, 6, dtype=torch.float32).abs().mul(2).to(device).requires_grad_()
    result = model.to(device)(image)
    return np.stack([each.detach().cpu() for each in (result, *torch.autograd.grad(result.square().sum(), image))])


def test_materials_and_gradients_pass_through_the_kernels(run):
    found, expected = run(through_the_modules, "triton", DEVICE), through_the_modules("torch", "cpu")
    assert max(map(relative_error, found, expected)) < 1e-5


@pytest.mark.parametrize(("architecture", "dtype", "kind"), [(80, torch.float32, "flat"), (90, torch.float64, "arc")])
@pytest.mark.parametrize("name", MAPS)
def test_the_kernels_compile_for_gpus(name, architecture, dtype, kind, monkeypatch, tmp_path):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("TRITON_DEFAULT_FP_FUSION", "0")  # as from Triton 3.10
    layout = small_layout(kind)
    kernel = compiled(name, given(name, layout, slice(None), 4).to(dtype), layout, architecture)
    assembly = kernel.asm["ptx"]
    assert kernel.asm["cubin"]
    assert kernel.metadata.enable_fp_fusion
    assert f"sm_{architecture}" in assembly
    assert not re.search(r"\b(atom|red)\.", assembly)  # so sums have a fixed order
    assert re.search(r"ld\.global\.v(4\.b32|2\.b64)", assembly)  # all channels in one load
    assert dtype == torch.float64 or ".f64" not in assembly  # which most GPUs do slowly
    bodies = loops(assembly)
    assert len(bodies) >= 1 + name.endswith("adjoint")
    assert not any(count(r"\bbar|shfl|redux|shared", body) for body in bodies)


@pytest.fixture
def choice():
    backends._triton_serves.cache_clear()
    yield awkward_projector("flat").backend_on
    backends._triton_serves.cache_clear()


def test_triton_is_the_default_on_cuda(choice, monkeypatch):
    if DEVICE != "cuda":
        monkeypatch.setattr("torchmar.projection.backends.gpu.try_out", lambda device: None)
    assert [choice(device) for device in ("cuda", "cpu", "mps")] == ["triton", "numba", "torch"]


def test_without_triton_plain_torch_serves(choice, monkeypatch):
    monkeypatch.setattr(backends, "_has_triton", lambda: False)
    assert choice("cuda") == "torch"
    with pytest.raises(torchmar.InputError, match="pip install triton"):
        awkward_projector("flat", "triton")


def test_a_triton_that_cannot_launch_gives_way_with_a_warning(choice, monkeypatch):
    def fail(device):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr("torchmar.projection.backends.gpu.try_out", fail)
    with pytest.warns(UserWarning, match="torch back end serves: Failed to find C compiler"):
        assert choice("cuda") == "torch"


def test_triton_refuses_a_cpu_tensor():
    with pytest.raises(torchmar.InputError, match="runs on a CUDA GPU, but the tensor is on cpu"):
        awkward_projector("flat", "triton")(torch.zeros(21, 34))
