"""Reconstructed images, read and written back in the format that they came in.

dicom/          DICOM series
volumes/        NIfTI, Analyze, NRRD and MetaImage
placement       where voxels lie in space, and bringing values from one such place to another
sides           the letters at the edges of a patient's pictures
slices          one slice to simulate from, and a truth to score against
pixels          rescale slope and intercept, both ways
"""
