"""Sinograms, and a cone beam's projections.

Opening     ``scans`` has ``load_scan`` and our own scan file. ``finding`` finds the scans in a folder, and
            ``described`` those that bring their own scanner.
Stacks      ``sinograms`` reads a file, ``cones`` a cone's projections, and ``views`` a folder with a file for each
            view, in ``view_formats`` and the order of ``numbering``. ``raw`` opens views without a scanner.
In a file   ``members`` tells the scan from its fields and ``angles``, and ``image_key`` sorts NXtomo's frames.
Angles      ``angle_logs`` checks a logged list of angles against the views.
Fields      ``field_files`` finds flats and darks, ``fields`` fits their axes to the scan, ``flatfield`` divides.
Readings    ``readings`` checks and repairs a sinogram, and ``panels`` bins and repairs an area detector's.
"""
