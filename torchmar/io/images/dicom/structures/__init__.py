"""Structures on a DICOM series, as RT Structure Sets (RTSTRUCT) and Segmentations (SEG).

contours        between a slice's mask and its polygons
corrected       the slices that were written, which new structures refer to
rtstruct, seg   writing the metal and the uncertain region in either form
study_sets      the study's own structure sets, and moving them onto the corrected series
masks           reading either form as the user's metal mask
"""
