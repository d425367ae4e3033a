"""Sinograms and stacks of projections."""
