"""Files in and out.

Every input comes down to a ``Stack`` of slices that are read one at a time. Start at ``inputs.contents``.

    projections/    sinograms and a cone's projections, their flat and dark fields, and our own scan file
    images/         reconstructed images: DICOM, NIfTI, NRRD, MetaImage
    descriptions/   scanner, config and spectrum files, and other programs' geometry files
    runs/           the folder that a run writes, and what lets it resume
    arrays/         .npy, .npz, .raw, HDF5, MATLAB and TIFF files as arrays, for all of the above

    inputs          from the path that a user gives to the stacks in it, with ``walking`` and ``archives``
    registry        the formats that are known by their suffix; ``plugins`` adds a user's own
    stacks          the ``Stack`` interface
    reader          the flags that say how to read
    masks           the files of --metal-mask and --ignore-rays, with ``placed_masks`` and ``rtk_masks``
    cone_results    a cone's volume as a TIFF stack or a DICOM series
    limits          the largest sizes that are read

A format's library is imported only once an input needs it, which tests/cli/test_start.py checks.
"""
