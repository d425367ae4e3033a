"""Running a method on scans, and leaving a run folder. No mathematics."""
