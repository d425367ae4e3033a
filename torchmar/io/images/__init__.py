"""Reconstructed images, read and written back in the format that they came in."""
