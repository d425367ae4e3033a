"""Reconstructed images, read and written back in the format that they came in.

dicom/          DICOM series
volumes/        NIfTI, Analyze, NRRD and MetaImage
slices          one slice to simulate from, and a truth to score against
pixels          rescale slope and intercept, both ways
"""
