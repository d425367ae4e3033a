"""Phantoms, implants and simulated scans.

A scan goes from an object to path lengths through each material, and from those to readings.

    acquisition     ``simulate``, whose options are in ``settings``
    Objects         ``phantoms`` and ``abdomen`` are slices, and ``bodies/`` volumes. ``anatomy`` splits HU into tissues
                    and places implants. ``hardware`` draws random ones at the ``sites`` that suit them.
                    ``resampling`` brings slices and masks onto a scanner's grid.
    Path lengths    ``shapes`` has ellipses, ``solids`` ellipsoids and cylinders (with the kernels of ``chords``), and
                    ``volumes`` what a cone beam scans.
    Readings        ``readout`` applies Beer's law, and ``detector`` blur, scatter and noise.
    insertion       metal added to measured projections
"""

from torchmar.simulation.acquisition import simulate
from torchmar.simulation.settings import Simulation
from torchmar.simulation.shapes import Implant

__all__ = ["Implant", "Simulation", "simulate"]
