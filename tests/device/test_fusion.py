"""Fused formulas, where no other device is needed. test_standin.py runs their kernels."""

import pytest
import torch
from torch.nn.functional import interpolate

from tests.device.formulas import arguments_of_everything, compiling, everything, run_kernel
from tests.helpers import noise
from torchmar.kernels import fusion
from torchmar.kernels.filters import enlarge
from torchmar.kernels.smoothing import _solve_in_parallel, smooth_weighted


@pytest.fixture
def kernels():
    pytest.importorskip("triton")
    return pytest.importorskip("torchmar.kernels.fusion.kernels")


@pytest.mark.parametrize(("architecture", "dtype"), [(80, torch.float32), (90, torch.float64)])
def test_every_operation_compiles_for_gpus(kernels, architecture, dtype, monkeypatch, tmp_path):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    with compiling(architecture) as assemblies:
        run_kernel(everything, arguments_of_everything(dtype))
    assert f"sm_{architecture}" in assemblies[0]
    assert dtype == torch.float64 or ".f64" not in assemblies[0]


@pytest.mark.parametrize(
    "other", [torch.ones(3).half(), torch.ones(3).double(), torch.ones(3).int(), torch.ones(0, 1), torch.ones(2)]
)
def test_odd_tensors_are_left_to_the_formula(kernels, other):
    assert kernels.launch(torch.hypot, (torch.ones(3), other)) is None


def test_a_triton_that_cannot_launch_gives_way_with_a_warning(kernels, monkeypatch):
    def fail(call, tensors):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(kernels, "launch", fail)
    monkeypatch.setattr(fusion, "_WITHOUT_TRITON", set())
    call = fusion.Call(torch.hypot, (tuple, torch.Tensor, torch.Tensor))
    with pytest.raises(RuntimeError, match="must match"):  # which is not Triton's fault
        fusion._launched(call, (torch.ones(3), torch.ones(2)))
    assert not fusion._WITHOUT_TRITON
    with pytest.warns(UserWarning, match="unfused: Failed to find C compiler"):
        assert fusion._launched(call, (torch.ones(3), torch.ones(3))) is None
    assert fusion._WITHOUT_TRITON


@pytest.mark.parametrize("bins", [2, 3, 16, 37])
def test_the_parallel_tridiagonal_solve_is_the_serial_one(bins):
    values, weights = noise(2, 3, bins), noise(3, bins, seed=1).exp() ** 3 * (noise(3, bins, seed=2) > -0.5)
    torch.testing.assert_close(_solve_in_parallel(values, weights)[0], smooth_weighted(values, weights))


@pytest.mark.parametrize("times", [1, 2, 3])
def test_enlarging_is_bilinear_interpolation(times):
    images = noise(2, 1, 4, 5)
    torch.testing.assert_close(enlarge(images, times), interpolate(images, scale_factor=times, mode="bilinear"))
