"""What a layer must put up with. One list of operators drives every test."""

import concurrent.futures
import copy
import functools
import io
import pickle

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmar
from tests.helpers import noise, relative_error, tiny_projector
from tests.projection.cones import cone, posed
from torchmar.geometry import Layout
from torchmar.projection import backends

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
IMAGE, SINOGRAM = (8, 9), (12, 14)
VOLUME, PROJECTIONS = (3, 5, 4), (6, 5, 7)


class Adjoint(nn.Module):
    def __init__(self, make=tiny_projector):
        super().__init__()
        self.projector = make()

    def forward(self, sinogram):
        return self.projector.adjoint(sinogram)


def tiny_cone():
    """It wobbles and is off centre, so that FDK takes all its steps."""
    beam = posed(cone(views=6, rows=5, bins=7, row_mm=9, bin_mm=9, center_bin=2, tilt_deg=4), wobble_mm=0.1)
    return torchmar.Projector(beam, torchmar.VolumeGrid(size=(5, 4), pixel_mm=6, slices=3, slice_mm=7))


def polyenergetic():
    return torchmar.WaterCorrectedProjector(tiny_projector(), torchmar.Spectrum([50, 70, 100], [2e5, 3e5, 1e5]))


def solver(line_search=False, perturbations=1):
    penalty = torchmar.TotalVariation(epsilon=1.0)
    steering = torchmar.Superiorization(penalty, perturbations=perturbations, step=0.1, line_search=line_search)
    return FromFBP(torchmar.BlockSART(tiny_projector(), subsets=1, iterations=1, superiorization=steering))


class FromFBP(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner, self.fbp = inner, torchmar.FBP(inner.projector)

    def forward(self, sinogram):
        return self.inner(sinogram, start=self.fbp(sinogram.to(torch.promote_types(sinogram.dtype, torch.float32))))


def whole_method(**settings):
    settings = {"subsets": 2, "iterations": 2, "prior_iterations": 1, "perturbations": 1, "epsilon": 1.0} | settings
    data = torchmar.DataFormat(spectrum=[(50, 2), (70, 3), (100, 1)])
    return torchmar.make_method(tiny_projector(), data, method="wpsart-pics", step=0.02, **settings)


OPERATORS = {
    "projector": (tiny_projector, IMAGE),
    "adjoint": (Adjoint, SINOGRAM),
    "fbp": (lambda: torchmar.FBP(tiny_projector("arc")), SINOGRAM),
    "cone": (tiny_cone, VOLUME),
    "cone adjoint": (lambda: Adjoint(tiny_cone), PROJECTIONS),
    "fdk": (lambda: torchmar.FBP(tiny_cone()), PROJECTIONS),
    "polyenergetic": (polyenergetic, IMAGE),
    "solver": (solver, SINOGRAM),
    "wpsart-pics": (whole_method, SINOGRAM),
}


def example(name, dtype=torch.float32, device=DEVICE):
    make, shape = OPERATORS[name]
    return make().to(device), (1 + 0.2 * noise(3, *shape)).to(device, dtype)


def value_and_gradient(module, tensor):
    tensor = tensor.detach().requires_grad_()
    value = module(tensor)
    return value, torch.autograd.grad(value.square().sum(), tensor)[0]


each_operator = pytest.mark.parametrize("name", OPERATORS)


@pytest.mark.parametrize("name", ["projector", "adjoint", "fbp", "cone", "cone adjoint", "fdk", "polyenergetic"])
def test_derivatives_of_first_and_second_order_and_in_forward_mode(name):
    module, tensor = example(name, torch.float64)
    assert torch.autograd.gradcheck(module, tensor.requires_grad_(), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda each: module(each).square(), tensor, fast_mode=True)


@pytest.mark.parametrize("make", [tiny_projector, tiny_cone])
@pytest.mark.parametrize("name", ["project", "project_adjoint", "backproject", "backproject_adjoint"])
def test_the_operators_are_registered_as_torch_expects(name, make):
    projector = make()
    shape = projector.image_shape if name in ("project", "backproject_adjoint") else (2, *projector.sinogram_shape[1:])
    tensor = noise(2, *shape).to(DEVICE).requires_grad_()
    arguments = tensor, Layout(projector.geometry, projector.grid).to_text(), [1, 6, 3], "auto"
    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    outcome = torch.library.opcheck(getattr(torch.ops.torchmar, name).default, arguments, test_utils=checks)
    assert set(outcome.values()) == {"SUCCESS"}


@each_operator
def test_vmap_is_a_batch(name):
    module, tensor = example(name)
    torch.testing.assert_close(torch.vmap(module, in_dims=1)(tensor.movedim(0, 1)), module(tensor))


@each_operator
def test_any_batch_and_any_strides(name):
    module, tensor = example(name)
    expected = module(tensor)
    torch.testing.assert_close(module(tensor.mT.contiguous().mT), expected)
    torch.testing.assert_close(
        module(tensor[1].expand(2, 1, *tensor.shape[1:])), expected[1].expand(2, 1, *expected.shape[1:])
    )
    assert module(tensor[:0]).shape == expected[:0].shape
    with torch.inference_mode():
        torch.testing.assert_close(module(tensor.clone()), expected)


@each_operator
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_only_at_the_end(name, dtype):
    module, tensor = example(name, dtype)
    expected = module(tensor.float())
    with torch.autocast(DEVICE, dtype):
        assert torch.equal(module(tensor.float()), expected)
        value, gradient = value_and_gradient(module, tensor)
    assert torch.equal(value, expected.to(dtype))
    assert relative_error(gradient, value_and_gradient(module, tensor.float())[1]) < 0.02
    assert torch.equal(module.to(dtype)(tensor), value)


@each_operator
def test_copies_compute_the_same(name):
    module, tensor = example(name)
    expected, file = module(tensor), io.BytesIO()
    torch.save(module.state_dict(), file)
    loaded = example(name)[0]
    for held in loaded.state_dict().values():
        held.mul_(0.5)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for twin in (loaded, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(twin(tensor), expected)


@each_operator
def test_threads_share_a_module(name):
    module, tensor = example(name)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        found = list(pool.map(functools.partial(value_and_gradient, module), tensor))
    torch.testing.assert_close(found, [value_and_gradient(module, each) for each in tensor])


@pytest.mark.parametrize("name", ["polyenergetic", "solver", "cone", "fdk"])  # each two use all four kernels
def test_it_compiles_to_one_graph(name):
    # In float32 the eager sum over energies is a fused kernel, which rounds otherwise than the traced formula.
    module, tensor = example(name, torch.float64 if name == "polyenergetic" else torch.float32)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(value_and_gradient(compiled, tensor), value_and_gradient(module, tensor))


def test_any_penalty_compiles_to_one_graph():
    module = torchmar.Superiorization(lambda image: image.sin().sum((-2, -1)), perturbations=1, line_search=False)
    module, image, first = module.to(DEVICE), example("projector")[1], torch.full((3,), -1, device=DEVICE)

    def perturb(image):
        return module(image, first).image

    compiled = torch.compile(perturb, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(value_and_gradient(compiled, image), value_and_gradient(perturb, image))


def test_a_line_search_compiles_with_a_break():
    module, image = solver(line_search=True).inner.superiorization.to(DEVICE), example("projector")[1]
    first = torch.full((3,), -1, device=DEVICE)
    torch.testing.assert_close(torch.compile(module, backend="eager")(image, first), module(image, first))


class Projections(torch.utils.data.Dataset):
    def __init__(self):
        self.projector, self.images = tiny_projector(), example("projector", device="cpu")[1]

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.projector(self.images[index])


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_project_after_their_parent_has(start):
    data, threads = Projections(), torch.get_num_threads()
    torch.set_num_threads(2)  # so that the parent has a pool of threads, which a fork does not inherit
    try:
        expected = data.projector(data.images)
        loader = torch.utils.data.DataLoader(data, len(data), num_workers=1, multiprocessing_context=start, timeout=200)
        (found,) = loader
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(found, expected)


class Watch(TorchDispatchMode):
    """With meta tensors in place of a GPU's: notes each wait for a value, and each tensor that is elsewhere."""

    def __init__(self, answers=()):
        super().__init__()
        self.answers, self.waits, self.strays = iter(answers), 0, []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is torch.ops.aten._local_scalar_dense.default:
            self.waits += 1
            return next(self.answers)
        result = function(*args, **kwargs or {})
        if any(torch.is_tensor(each) and not each.is_meta and each.ndim for each in tree_leaves((args, result))):
            self.strays.append(function)
        return result


@each_operator
def test_nothing_is_made_on_another_device_and_nothing_waits(name):
    module, tensor = example(name, device="meta")
    module = whole_method(line_search=False).to("meta") if name == "wpsart-pics" else module
    with Watch() as watch:
        value, gradient = value_and_gradient(module, tensor)
    assert value.is_meta
    assert gradient.shape == tensor.shape
    assert (watch.strays, watch.waits) == ([], 0)


def test_the_line_search_waits_twice_for_ten_accepted_trials():
    module = solver(line_search=True, perturbations=10).to("meta")
    with Watch(answers=[0, 10]) as watch, torch.no_grad():
        module(torch.empty(SINOGRAM, device="meta"))
    assert (watch.strays, watch.waits) == ([], 2)


@pytest.mark.parametrize("name", ["project", "project_adjoint", "backproject", "backproject_adjoint"])
def test_the_plain_back_end_stays_on_its_device_in_bounded_memory(name, monkeypatch):
    class Largest(Watch):
        size = 0

        def __torch_dispatch__(self, *arguments, **more):
            result = super().__torch_dispatch__(*arguments, **more)
            self.size = max([self.size, *(each.numel() for each in tree_leaves(result))])
            return result

    layout = Layout(tiny_projector().geometry.replace(views=64), torchmar.ImageGrid(size=48, pixel_mm=1.0))
    tensor = torch.empty(2, *(48, 48) if name in ("project", "backproject_adjoint") else (64, 14), device="meta")
    run = functools.partial(getattr(backends.load("auto", tensor.device), name), tensor, layout, slice(None))
    monkeypatch.setattr(backends.reference, "_SAMPLES_AT_ONCE", 40_000)
    run()  # which copies the tables to the device
    with Largest() as watch:
        run()
    assert (watch.strays, watch.waits) == ([], 0)
    assert watch.size <= 40_000 < 2 * 64 * 14 * 48
