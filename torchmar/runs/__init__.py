"""Running the pipeline on files, and leaving a run folder or a page. No mathematics.

reconstruct     ``job`` streams the slices from ``opening`` through ``work`` to ``results``: here (``watching``,
                ``pool``) or on a ``cluster``. ``destination`` guards the folder, and ``earlier`` knows what it held.
resuming        ``identity`` recognises an unfinished run, ``ledger`` has its finished slices, and ``checkpoints`` the
                state of a long loop within one volume.
compare         ``comparison`` is for one slice, ``series_comparison`` for a stack, and ``volume_comparison`` for a
                cone scan. ``thinning`` bounds the size of their pages.
both            ``grey_values`` refuses images that are not in HU.
"""
