"""Cone scans that do not fit the memory budget. The method runs on parts that do, and the views stay on disk.

plan        how coarse, how many slices at a time, and the memory that this takes
layers      the slices with metal, which ``auto`` solves again at a finer size
solving     the method on one layer. The first is the whole volume, at the coarse size.
cleaning    the full-size views without what it found to be artifact
correcting  those two for each layer in turn
views       FDK of any part of the volume, from the rows that see it
guides      what the slabs need of the layers' volumes
slabs       one slab of the result, which needs no other
volume      those steps in their order
"""
