"""Many series at once: the run, its workers, and the index of the fits that a folder holds."""
