"""What runs for real while ``torch.compile`` traces an operator. Importing this imports the compiler."""

import torch

from torchmar.geometry import Layout
from torchmar.projection import backends
from torchmar.projection.backends.tables import keeping


@torch.compiler.assume_constant_result
def make_tables(
    to_sinograms: str, to_images: str, layout: str, backend: str, device: torch.device, dtype: torch.dtype
) -> None:
    """Run an operator and its adjoint on one view, so that their tables are on the device for good.

    Under ``mode="reduce-overhead"`` all that a graph allocates comes from a pool in which only its outputs may stay.
    """
    parsed = Layout.from_text(layout)
    if backends.resolve(backends.serving(backend, parsed), device) != "numba":
        tensor = torch.zeros(parsed.grid.shape, device=device, dtype=dtype)
        with keeping():
            for name in (to_sinograms, to_images):
                tensor = getattr(torch.ops.torchmar, name)(tensor, layout, [0, 1, 1], backend)
