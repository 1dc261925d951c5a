"""Joint models of longitudinal markers and competing-risks survival."""

from jmstats import datasets
from jmstats.errors import ConvergenceWarning, JointModelError, JointModelWarning
from jmstats.fastjm import jmcs, jmmlsm, mvjmcs
from jmstats.model import JointModel
from jmstats.results.estimates import compare
from jmstats.results.joint_results import JointResults, load
from jmstats.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "JointModel",
    "JointModelError",
    "JointModelWarning",
    "JointResults",
    "compare",
    "datasets",
    "jmcs",
    "jmmlsm",
    "load",
    "mvjmcs",
    "simulate",
]
