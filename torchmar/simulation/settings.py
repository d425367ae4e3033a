"""What a simulation can be told."""

from typing import Annotated

from pydantic import Field

from torchmar.physics.materials import Metal
from torchmar.simulation.anatomy import ImplantSet
from torchmar.simulation.detector import Effects
from torchmar.simulation.shapes import Implant
from torchmar.support.description import Count, Whole


class Simulation(Effects):
    """The ``[simulation]`` table of a config file. It has the fields of :class:`Effects` too.

    Args:
        implants: ``"pins"``, ``"hips"`` or ``"fillings"``, placed in the densest bone, or ``"none"``. Unless
            ``implant`` or ``metal_mask`` is given, the pelvis has hips, a slice or volume pins, and the jaw and the
            spine their own.
        implant: a list of :class:`Implant`, each where you say.
        metal: replaces the metal of every implant. It is that of ``metal_mask`` too, which is otherwise titanium.
        anatomy: the seed of the jaw or the spine, and of its own implants.
        seed: of the noise.
        noise: ``False`` gives the expected readings.
        subrays: rays across each bin, and across each row of a cone beam.
        refinement: how many times finer than the image a slice (by default 2) or a volume (1) is projected.
    """

    implants: ImplantSet | None = None
    implant: tuple[Implant, ...] = ()
    metal: Metal | None = None
    anatomy: Whole = 0
    seed: Whole = 0
    noise: bool = True
    subrays: Annotated[Count, Field(le=16)] = 2
    refinement: Annotated[Count, Field(le=8)] | None = None

    def given_implants(self) -> list[Implant]:
        """``implant``, with ``metal`` applied."""
        return [implant.replace(metal=self.metal or implant.metal) for implant in self.implant]
