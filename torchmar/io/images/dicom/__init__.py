"""DICOM: finding series in a folder, reading their slices, and writing a derived series."""
