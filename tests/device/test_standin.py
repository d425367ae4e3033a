"""Every method on a device that is not the CPU: standin.py's, in a process where Triton interprets."""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
from unittest import mock

import numpy as np
import pytest
import torch

import torchmar
from tests.device import standin
from tests.device.formulas import arguments_of_everything, compiling, everything, run_kernel
from tests.helpers import beam, noise, projector_of, relative_error
from torchmar.kernels import fusion
from torchmar.kernels.filters import blur
from torchmar.methods.ablation import ablated

pytestmark = pytest.mark.skipif(not standin.AVAILABLE, reason="this torch has no back ends in Python")

METHODS = ["fbp", "li", "nmar", "wpsart-tv", "wpsart-pics", "auto"]
SHORT = {"subsets": 2, "iterations": 2, "prior_iterations": 1, "perturbations": 2, "epsilon": 0.01}
briefly = ablated(first_fit_steps=2, solid_steps=1)


@contextlib.contextmanager
def process(interpret):
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    try:
        with mock.patch.dict(os.environ, TRITON_INTERPRET=interpret):
            pool.submit(standin.register).result()
        yield lambda function, *arguments: pool.submit(function, *arguments).result()
    finally:
        pool.shutdown(wait=False)


@pytest.fixture(scope="module")
def run():
    with process(interpret="1") as run:
        yield run


@functools.cache
def pelvis(size=32, views=36, bins=48):
    geometry = beam(
        "flat", views=views, bins=bins, bin_mm=395 / bins, source_to_center_mm=560, source_to_detector_mm=980
    )
    data = torchmar.DataFormat(kind="counts", kvp=120, photons=2e5)
    scanner = torchmar.Scanner(geometry, torchmar.ImageGrid(size=size, pixel_mm=360 / size), data)
    return scanner, torch.tensor(torchmar.simulate("pelvis", scanner).sinogram)


@briefly
def image_and_gradient(name, device):
    """``"awkward"`` has a cut detector, a small fine image, dead bins, and no count in air."""
    (scanner, counts), options = pelvis(), {}
    projector, data = projector_of(scanner), scanner.data
    if name == "awkward":
        name, data, counts = "nmar", data.replace(photons=None), counts[:, 5:-5]
        projector = torchmar.Projector(scanner.geometry.replace(bins=38), torchmar.ImageGrid(size=12, pixel_mm=3))
        options = {"ignore_rays": torch.arange(38) == 20}
    counts = counts.clone().to(device).requires_grad_()
    image = torchmar.make_method(projector, data, method=name, **SHORT).to(device)(counts, **options)
    (gradient,) = torch.autograd.grad(image.square().sum(), counts)
    return image.detach().cpu().numpy(), (gradient * counts.detach()).cpu().numpy()


def corrected_images(device):
    scanner, counts = pelvis()
    method = torchmar.make_method(projector_of(scanner), scanner.data, method="fbp")
    hu = method.to_hu(method(counts)).numpy()
    images = np.stack([hu, hu + 1, hu + 2])
    corrected = torchmar.correct_image(images, scanner.image.pixel_mm, device=device)
    assert np.abs(corrected - images).max() > 10
    return (corrected + 1000,)


FORMULAS = {}  # in the other process: each formula that was called, and its last arguments


def remember(first, others, number):
    call, tensors = fusion.CALLS[number], [each.detach() for each in (first, *others)]
    FORMULAS[call.formula, *(each.dtype for each in tensors)] = call, tensors


@functools.cache
def on_both(name):
    """What the stand-in found wrong, and its results' errors."""
    work = corrected_images if name == "images" else functools.partial(image_and_gradient, name)
    expected = work("cpu")
    with standin.running() as (device, log):
        log.on_fused = remember
        found = work(device)
    assert log.launches["fused"]
    return log.faults, list(map(relative_error, found, expected))


@pytest.mark.parametrize("name", [*METHODS, "awkward", "images"])
def test_forward_and_backward_stay_on_the_device_and_repeat(run, name):
    faults, errors = run(on_both, name)
    assert not faults
    assert max(errors) < 1e-3


def misbehave():
    with standin.running() as (device, log):
        values = torch.ones(3).to(device).requires_grad_()
        (values * torch.ones(3)).gather(0, torch.arange(3, device=device)).sum().backward()
        values.nanmedian(0).values.item()
    return " ".join(log.faults), log.waits


def test_the_stand_in_notices(run):
    faults, waits = run(misbehave)
    assert all(each in faults for each in ("mixed devices in aten.mul", "scatter_add", "nanmedian"))
    assert waits == 2


def counted(name, items=1, iterations=32):
    """Of a batch, the last scan has no metal."""
    scanner, counts = pelvis(80, 120, 128)
    method = torchmar.make_method(projector_of(scanner), scanner.data, method=name, iterations=iterations)
    batch = torch.stack([counts.roll(7 * item, 0) for item in range(items)])
    batch[3:] = scanner.data.photons
    with standin.running() as (device, log), torch.no_grad():
        method, batch = method.to(device), batch.to(device)
        log.clear()
        metal = method.run(batch).metal
        counts = log.launches.total(), log.waits
        assert metal.flatten(1).any(1)[:3].all()
    print(f"{name}, {items} scans, {iterations} iterations: {counts[0]} launches and {counts[1]} waits")
    assert not log.faults
    return counts


def test_auto_keeps_to_its_budget(run):
    launches, waits = run(counted, "auto")
    assert launches <= 12_000
    assert waits <= 60


@briefly
def counted_briefly(items):
    return counted("auto", items, iterations=2)


def test_a_batch_takes_hardly_more_launches_than_one_scan(run):
    (one, _), (four, waits) = run(counted_briefly, 1), run(counted_briefly, 4)
    assert four <= 1.5 * one
    assert waits <= 60


def test_wpsart_pics_keeps_to_its_budget(run):
    assert run(counted, "wpsart-pics")[0] <= 50_000


def saved_bytes(model, device):
    images, storages = noise(2, 32, 32, dtype=torch.float32).abs().to(device).requires_grad_(), {}

    def keep(tensor):
        storage = getattr(tensor, "host", tensor).untyped_storage()
        storages[storage.data_ptr()] = storage.nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        sinograms = model.to(device)(images)
    return sum(storages.values()), torch.autograd.grad(sinograms.square().sum(), images)[0].cpu()


def saved_on_both():
    model = torchmar.PolyenergeticProjector(projector_of(pelvis()[0]), torchmar.Spectrum.tube(120))
    on_cpu, expected = saved_bytes(model, "cpu")
    with standin.running() as (device, _), mock.patch("torchmar.physics.energies._RAYS_AT_ONCE", 1000):
        off_cpu, found = saved_bytes(model, device)
    return on_cpu, off_cpu, relative_error(found, expected)


def test_the_polyenergetic_layer_saves_no_more_than_on_a_cpu(run):
    on_cpu, off_cpu, error = run(saved_on_both)
    assert off_cpu <= on_cpu
    assert error < 1e-5


def second_derivatives():
    scanner, _ = pelvis()
    model = torchmar.PolyenergeticProjector(projector_of(scanner), torchmar.Spectrum([50, 90], [1, 2]))
    penalty, start = torchmar.TotalVariation(epsilon=0.1), noise(32, 32, dtype=torch.float32).abs() / 10

    def on(device):
        image = start.clone().to(device).requires_grad_()
        loss = model.to(device)(blur(image, 1.0)).square().mean() + penalty(image) / 100
        (gradient,) = torch.autograd.grad(loss, image, create_graph=True)
        return torch.autograd.grad(gradient.square().sum(), image)[0].cpu()

    expected = on("cpu")
    with standin.running() as (device, _):
        return relative_error(on(device), expected)


def test_fused_formulas_have_second_derivatives(run):
    assert run(second_derivatives) < 1e-4


def slope_under_tf32():
    correction, readings = torchmar.WaterCorrection(torchmar.Spectrum.tube(120).binned(4)), torch.linspace(0.1, 12, 500)

    def slope(readings):
        return torch.autograd.grad(correction(readings.requires_grad_()).sum(), readings)[0].cpu()

    expected = slope(readings.double())
    with standin.running() as (device, log):
        log.tf32 = True
        return float((slope(readings.to(device)) / expected - 1).abs().max())


def test_tf32_does_not_reach_the_water_correction(run):
    assert run(slope_under_tf32) < 1e-3


def used_formulas():
    for name in [*METHODS, "images"]:
        on_both(name)
    return FORMULAS.values()


def interpreted():
    for dtype, tolerance in ((torch.float32, 1e-5), (torch.float64, 1e-13)):
        found, expected = run_kernel(everything, arguments_of_everything(dtype))
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
    errors = {}
    with mock.patch("torchmar.kernels.fusion.kernels.BLOCK", 1 << 14):  # the interpreter is slow for each block
        for call, tensors in used_formulas():
            pairs = zip(*run_kernel(call, [e.double() if e.is_floating_point() else e for e in tensors]), strict=True)
            errors[call] = max(relative_error(*pair) if pair[1].any() else float(pair[0].any()) for pair in pairs)
    return [(call.formula.__qualname__, error) for call, error in errors.items()]


def test_the_kernel_of_each_formula_agrees_with_it(run):
    pytest.importorskip("triton")
    errors = run(interpreted)
    assert len(errors) > 40
    assert not [(name, error) for name, error in errors if not error < 1e-10]


def compiled():
    with compiling(80) as assemblies:
        for call, tensors in used_formulas():
            run_kernel(call, tensors)
    return len(assemblies), any(".f64" in each for each in assemblies)


@pytest.mark.skipif("TORCHMAR_COMPILE_ALL" not in os.environ, reason="it is slow; set TORCHMAR_COMPILE_ALL=1")
def test_the_kernel_of_each_formula_compiles():
    with process(interpret="0") as run:
        count, in_float64 = run(compiled)
    assert count > 40
    assert not in_float64


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.filterwarnings("error:Triton")
@pytest.mark.parametrize("name", [*METHODS, "awkward"])
def test_a_gpu_agrees_with_the_cpu_and_with_itself(name):
    expected, found, again = (image_and_gradient(name, device) for device in ("cpu", "cuda", "cuda"))
    assert max(map(relative_error, found, expected)) < 1e-3
    assert np.array_equal(found[0], again[0])
