"""Covariances, hypothesis tests and residuals."""
