"""The text files that describe a scan.

scanners        scanner files, configs and ``presets/``: reading them, merging their tables, making a ``Scanner``
cones           a cone's default volume, and its binning
nikon, rtk      other programs' geometry files, which ``foreign`` turns into our tables; Nikon's names its views too
experiments     the simulation that a config describes
spectra, numbers        columns of numbers: spectra, angles and poses
text            encodings, and TOML
"""
