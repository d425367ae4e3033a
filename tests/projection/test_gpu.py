"""The Triton kernels: on a GPU where there is one, and else under Triton's interpreter."""

import concurrent.futures
import multiprocessing
import re
import sys
import types

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import KINDS, awkward_projector, beam, noise, relative_error
from torchmar.geometry import Layout
from torchmar.projection import backends
from torchmar.projection.backends import reference

triton = pytest.importorskip("triton")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
MAPS = ["project", "project_adjoint", "backproject", "backproject_adjoint"]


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
    rays = len(range(layout.beam.views)[views]), layout.beam.bins
    return noise(items, *(layout.grid.size if name in ("project", "backproject_adjoint") else rays))


def errors(layout, views, items, dtype):
    found = {}
    for name in MAPS:
        tensor, ours = given(name, layout, views, items), getattr(backends.load("triton", torch.device(DEVICE)), name)
        expected = getattr(reference, name)(tensor, layout, views)
        found[name] = relative_error(ours(tensor.to(DEVICE, dtype), layout, views).cpu(), expected)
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
    "one pixel, two groups": small_layout("arc", (1, 1), angles_deg=[10]),
}


@pytest.mark.parametrize("case", EXTREMES)
def test_the_kernels_agree_in_extreme_geometries(run, case):
    found = run(errors, EXTREMES[case], slice(None), 3 if "groups" in case else 2, torch.float64)
    assert max(found.values()) < 1e-12, found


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
    from triton.backends.compiler import GPUTarget

    from torchmar.projection.backends import gpu

    # Triton's own launch, up to the point where it would need the device.
    driver = types.SimpleNamespace(
        get_current_device=lambda: f"sm_{architecture}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    kernel, results, layout = getattr(gpu.kernels, name), [], small_layout(kind)
    launch = kernel.run

    def compile_only(*values, warmup, **options):
        assert all(value.is_meta for value in values if torch.is_tensor(value))
        results.append(launch(*values, warmup=True, **options))

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys.modules["triton.runtime.jit"], "driver", types.SimpleNamespace(active=driver))
    monkeypatch.setattr(kernel, "run", compile_only)
    getattr(gpu, name)(given(name, layout, slice(None), 4).to("meta", dtype), layout, slice(None))
    (compiled,) = results
    assembly = compiled.asm["ptx"]
    assert compiled.asm["cubin"]
    assert f"sm_{architecture}" in assembly
    assert not re.search(r"\b(atom|red)\.", assembly)  # so sums have a fixed order
    assert re.search(r"ld\.global\.v(4\.b32|2\.b64)", assembly)  # all channels in one load
    assert dtype == torch.float64 or ".f64" not in assembly  # which most GPUs do slowly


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
