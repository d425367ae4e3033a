"""The text files that users type: scanners, configs and spectra."""
