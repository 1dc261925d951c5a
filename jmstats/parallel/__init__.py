"""Who computes: threads, processes, the parts of a split cohort, and progress bars."""
