"""What CUDA graphs need: a compiled operator allocates no table, and its tables are never freed."""

import itertools
import weakref

import pytest
import torch

import torchmar
from tests.helpers import beam, noise, tiny_projector
from torchmar.projection.backends import reference, tables


def test_a_compiled_graph_finds_its_tables_made(monkeypatch):
    made, counts = [], []
    for name in ("ray_table", "pixel_table"):
        build = getattr(reference, name)
        monkeypatch.setattr(reference, name, lambda layout, build=build: made.append(layout) or build(layout))

    def compiler(graph, _):
        counts.append(len(made))
        return graph

    projector = torchmar.Projector(
        beam("flat", views=7, bins=9), torchmar.ImageGrid(size=5, pixel_mm=2), backend="torch"
    )
    model = torch.compile(torch.nn.Sequential(projector, torchmar.FBP(projector)), fullgraph=True, backend=compiler)
    model(noise(5, 5).requires_grad_()).sum().backward()
    assert counts == [len(made)] == [2]

    for size in range(6, 7 + tables._RECENT):
        other = torchmar.Projector(projector.geometry, projector.grid.replace(size=size), backend="torch")
        torchmar.FBP(other)(other(noise(size, size)))
    made.clear()
    model(noise(5, 5).requires_grad_()).sum().backward()
    assert not made


@pytest.mark.parametrize("capturing", [False, True])
def test_a_table_outlives_newer_ones_only_if_a_graph_captured_it(capturing, monkeypatch):
    table, cuda = tables.device_table(lambda layout, device: torch.zeros(1)), torch.device("cuda")
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: capturing)
    first = weakref.ref(table("first", cuda))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    for layout in range(tables._RECENT):
        table(layout, cuda)
    assert (first() is not None) == capturing


def test_views_are_picked_as_python_slices():
    projector, ends = tiny_projector(), [None, -20, -12, -5, 0, 3, 12, 20]
    for views in itertools.starmap(slice, itertools.product(ends, ends, [None, 1, 5])):
        if range(12)[views]:
            assert range(*projector._indices(views)) == range(12)[views]
        else:
            with pytest.raises(torchmar.InputError, match="at least one"):
                projector._indices(views)
