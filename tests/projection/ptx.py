"""The Triton kernels compiled without a GPU. ``python -m tests.projection.ptx`` counts what is in their loops."""

import importlib
import re
import sys
import types
from unittest import mock

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

import torchmar
from torchmar.geometry import Layout

MAPS = ["project", "project_adjoint", "backproject", "backproject_adjoint"]


def compiled(name, tensor, layout, architecture):
    """Triton's own launch, up to the point where it would need the device."""
    from triton.backends.compiler import GPUTarget

    gpu = importlib.import_module("torchmar.projection.backends.gpu" + ".cone" * (len(layout.grid.shape) == 3))
    driver = types.SimpleNamespace(
        get_current_device=lambda: f"sm_{architecture}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    kernel, results = getattr(gpu.kernels, name), []
    launch = kernel.run

    def compile_only(*values, warmup, **options):
        assert all(value.is_meta for value in values if torch.is_tensor(value))
        results.append(launch(*values, warmup=True, **options))

    with (
        mock.patch.object(sys.modules["triton.runtime.jit"], "driver", types.SimpleNamespace(active=driver)),
        mock.patch.object(kernel, "run", compile_only),
    ):
        getattr(gpu, name)(tensor.to("meta"), layout, slice(None))
    (result,) = results
    return result


def loops(assembly):
    """The instructions of each loop, outermost first, less those of the loops within it.

    A loop is a set of lines that can all reach each other. Without the jumps to its entry, the inner loops remain.
    """
    lines = [line.split("//")[0].strip() for line in assembly[assembly.index(".entry") :].splitlines()]
    lines = [line for line in lines if re.match(r"\$L__BB\w+:|[@a-z].*;", line)]
    jumps = np.zeros((len(lines), len(lines)))
    for at, line in enumerate(lines[:-1]):
        jumps[at, at + 1] = not re.match(r"bra|ret", line)
        if target := re.search(r"\bbra\S*\s+(\S+);", line):
            jumps[at, lines.index(target[1] + ":")] = 1
    entries, found = jumps.copy(), []
    while True:
        labels = connected_components(jumps, connection="strong")[1]
        cycles = [labels == label for label in dict.fromkeys(labels) if (labels == label).sum() > 1]
        if not cycles:
            break
        for inside in cycles:
            jumps[:, inside & entries[~inside].any(0)] = 0
            found = [*(outer & ~inside for outer in found), inside]
    return [[line for line, own in zip(lines, loop, strict=True) if own and line[-1] == ";"] for loop in found]


def count(pattern, instructions):
    return sum(bool(re.search(pattern, line)) for line in instructions)


if __name__ == "__main__":
    scanner = torchmar.load_scanner("syndeeplesion")
    distances = {"source_to_center_mm": 1000, "source_to_detector_mm": 1500}
    cone = torchmar.ConeBeam(views=192, rows=192, bins=192, row_mm=2.0, bin_mm=2.0, **distances)
    volume = torchmar.VolumeGrid(size=192, pixel_mm=1.3, slices=192, slice_mm=1.3)
    for layout in (Layout(scanner.geometry, scanner.image), Layout(cone, volume)):
        print("| Kernel | Loop | Instructions | Loads | Divisions | Shuffles and reductions | Barriers |")
        for name in MAPS:
            shape = layout.grid.shape if name in ("project", "backproject_adjoint") else layout.beam.shape
            kernel = compiled(name, torch.empty(4, *shape), layout, 80)
            for number, loop in enumerate(loops(kernel.asm["ptx"])):
                counts = [count(each, loop) for each in ("", r"ld\.global", r"\b(div|rcp)\.", "shfl|redux", r"\bbar")]
                print(f"| `{name}` | {number} |", *(f"{each} |" for each in counts))
