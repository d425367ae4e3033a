"""What a run shows of its results.

iterations      the figures of each iteration
pictures        windowed PNG files; ``planes`` cuts a volume for them, and ``plate`` lays out the demo's
tensorboard     a run's events
page            the page of ``torchmar compare``, from the templates and scripts here; ``packing`` compresses it
"""
