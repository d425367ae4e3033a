"""Run folders, finished and unfinished."""
