"""Correcting reconstructed images, whose sinograms are lost.

Whatever went wrong in the scanner went wrong on rays through the metal. So an image is ``clip(x + FBP(e))``, for the
tissue x and an error e that is zero outside the metal trace. FBP(e) is called the artifact. Images here are single
slices ``(H, W)`` in HU.

    method           one slice, from its analysis to the metal put back
    analysis         the steps that need only one slice; their results are kept for its neighbours
    scale, outline   clipped and padded pixels, and the metal's mask
    virtual_scan     the projector that stands for the scanner, and the trace in it
    streaks          how strong the streaks are
    coarse_to_fine   the estimate of e: by ``error_model``, then by ``iteration``, with a prior from the ``neighbours``
    aliasing         the filter for moiré
    tuning           the constants that the scorecard can ablate
"""
