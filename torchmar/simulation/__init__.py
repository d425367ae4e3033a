"""Phantoms, implants and simulated scans."""

from torchmar.simulation.acquisition import simulate
from torchmar.simulation.settings import Simulation
from torchmar.simulation.shapes import Implant

__all__ = ["Implant", "Simulation", "simulate"]
