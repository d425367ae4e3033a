"""Running the pipeline on files, and leaving a run folder or a page. No mathematics.

reconstruct     ``job`` streams the slices from ``opening`` through ``work`` to ``results``: here (``watching``,
                ``pool``) or on a ``cluster``. ``destination`` guards the folder, and ``earlier`` knows what it held.
resuming        ``identity`` recognises an unfinished run, ``ledger`` has its finished slices, and ``checkpoints`` the
                state of a long loop within one volume.
compare         ``comparison`` is for one slice or a cone scan, ``series_comparison`` for a stack, and
                ``run_comparison`` for a folder, which ``stored_runs`` reads. ``page_images`` brings their slices into
                a page, where ``page_layout`` places them and ``thinning`` bounds their size.
both            ``grey_values`` refuses images that are not in HU.
"""
