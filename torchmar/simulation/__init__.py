"""Phantoms, implants and simulated scans."""

from torchmar.simulation.acquisition import Simulation, simulate
from torchmar.simulation.shapes import Implant

__all__ = ["Implant", "Simulation", "simulate"]
