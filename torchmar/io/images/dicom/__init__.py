"""DICOM: finding series in a folder, reading their slices, and writing a derived series.

Finding     ``recognition`` tells the files, ``kinds`` tells slices from scouts and reports, ``attributes`` reads
            what sorts them, ``survey`` groups them into series, and ``study`` picks one. ``directory`` (DICOMDIR)
            and ``missing`` tell what is lost.
Reading     ``series`` is the stack, in the ``order`` of its slices. ``files`` reads headers, ``frames`` pixels.
Writing     ``derived`` writes a result and ``maps`` its metal and uncertainty, after ``mending`` the source's header.
            ``reduction`` says whether an image has been corrected. ``structures`` has RTSTRUCT and SEG.
"""
