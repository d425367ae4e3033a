"""Running a method on scans, and leaving a run folder or a page. No mathematics.

reconstruct     ``job`` streams the slices from ``opening`` through ``work`` to ``results``, here (``watching``) or
                on a ``cluster``. ``destination`` guards the folder, and ``identity`` recognises a run to resume.
compare         ``comparison`` is for one slice, ``series_comparison`` for a stack, and ``volume_comparison`` for a
                cone scan. ``thinning`` bounds the size of their pages.
both            ``grey_values`` refuses images that are not in HU.
"""
