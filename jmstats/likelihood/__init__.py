"""One pass over the subjects: the log-likelihood and its scores."""
