"""Joint models of longitudinal markers and competing-risks survival."""

from jmstats import datasets, estimates, results  # noqa: F401
from jmstats.errors import ConvergenceWarning, JointModelError, JointModelWarning
from jmstats.fastjm import jmcs, jmmlsm, mvjmcs
from jmstats.model import JointModel, load
from jmstats.results import JointResults, compare
from jmstats.results.joint_posterior import JointPosterior
from jmstats.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "JointModel",
    "JointModelError",
    "JointModelWarning",
    "JointPosterior",
    "JointResults",
    "compare",
    "datasets",
    "jmcs",
    "jmmlsm",
    "load",
    "mvjmcs",
    "simulate",
]

results.load = load  # type: ignore[attr-defined]  # where the first release kept it


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
