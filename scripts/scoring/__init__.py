"""The parts of scripts/scorecard.py.

sources     the list of sources: where each one's cases come from, how they are measured, and how noisy that is
data        the folder of scans, and XCIST's scans made on demand
published   XCIST's and SynDeepLesion's scans, from their files
recipes     scans made by the recipes of SynDeepLesion and of Polyner, with projectors that are not ours
sweep       seeded slices from our own simulator; ``cones`` has its cone scans
measures    running the methods on a case, and scoring their images
record      the committed figures, and the checks against them
tables      the docs' tables, written from those figures
"""
