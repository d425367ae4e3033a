"""Spectra, materials, the polyenergetic projector, water correction, and what a scan is."""
