"""Joint models of longitudinal markers and competing-risks survival."""

from jmstats.errors import ConvergenceWarning, JointModelError, JointModelWarning

__all__ = ["ConvergenceWarning", "JointModelError", "JointModelWarning"]

__version__ = "0.1.0"
