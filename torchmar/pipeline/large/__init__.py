"""Cone scans that do not fit the memory budget. The method runs at a coarse size, and the views stay on disk.

plan        how coarse, how many slices at a time, and the memory that this takes
coarse      the method on binned views
cleaning    the full-size views without what it found to be artifact
views       FDK of any part of the volume, from the rows that see it
slabs       one slab of the result, which needs no other
volume      those steps in their order
"""
