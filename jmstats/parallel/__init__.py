"""Who computes: threads, processes and progress bars."""
