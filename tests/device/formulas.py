"""Checks of a fused formula's kernel, and a formula that uses all that a kernel can do."""

import contextlib
import math
import re
import sys
import types
from unittest import mock

import torch

from tests.helpers import noise
from torchmar.kernels.filters import differences, divergence, shifted, shifts
from torchmar.physics.energies import sum_broadcast


def everything(image, row, mask, counts, offsets, curves):
    size = image.abs() + 0.1
    smooth = size.sqrt().log() - (-size).exp() + size.log1p() * torch.sigmoid(row) + torch.hypot(image, row) / size**3
    mixed = (1 - image).lerp(2 / size, row * mask).addcmul(row, image.square()).add(row * counts, alpha=0.1)
    moved = divergence(*differences(image)) + shifted(counts, -1, -1, 5) + shifted(image, 3, -1, 2.0)
    chosen = torch.where((image < row) & ~mask | (image >= 1), image.clamp(-0.5, 0.7), torch.zeros_like(row))
    nan = shifts(row, 1, -1, math.nan)[0].maximum(row).minimum(row)
    flags = (counts.eq(2) | (counts <= 0)).maximum(shifts(mask, 2, -2)[0])
    energies = sum_broadcast(offsets, curves, size, row)
    return smooth, mixed, moved, chosen, nan, flags, torch.where(counts > 1, -1, counts * counts), energies


def arguments_of_everything(dtype):
    """More than one block, and nothing contiguous or of one shape."""
    image, row, counts = noise(2, 23, 14, dtype=dtype).mT[:, ::2], noise(23, dtype=dtype), torch.arange(7)[:, None]
    return image, row, noise(2, 7, 1) > 0, counts, noise(5, dtype=dtype), noise(5, 3, dtype=dtype).T


def run_kernel(call, tensors):
    """The kernel's results and the formula's."""
    from torchmar.kernels.fusion import kernels

    found, expected = kernels.launch(call, tensors), call(*tensors)
    expected = [expected] if torch.is_tensor(expected) else expected
    assert found is not None, f"no kernel takes the arguments of {call}"
    assert [(each.shape, each.dtype) for each in found] == [(each.shape, each.dtype) for each in expected]
    return found, expected


@contextlib.contextmanager
def compiling(architecture):
    """Triton's own launch, up to the point where it would need the device. Gives a list that gets each PTX."""
    import triton
    from triton.backends.compiler import GPUTarget

    driver = types.SimpleNamespace(
        get_current_device=lambda: f"sm_{architecture}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    launch, assemblies = triton.JITFunction.run, []

    def compile_only(kernel, *values, warmup, **options):
        compiled = launch(kernel, *values, warmup=True, **options)
        assert compiled.asm["cubin"]
        assert not re.search(r"\b(atom|red)\.", compiled.asm["ptx"])
        assemblies.append(compiled.asm["ptx"])

    with (
        mock.patch.object(sys.modules["triton.runtime.jit"], "driver", types.SimpleNamespace(active=driver)),
        mock.patch.object(triton.JITFunction, "run", compile_only),
    ):
        yield assemblies
