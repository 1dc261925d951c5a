"""The public members that a fit and a posterior share, by topic."""
