"""Joint models of longitudinal markers and competing-risks survival.

Build a model from R formulas with `JointModel.from_formula`, and `fit` or `sample` it. The result
has `summary`, `hazard_ratios`, `predict_risk`, `accuracy`, `simulate`, `save` and the `plot_...`
methods; `help` on each gives an example. The method is that of Li et al. (2022),
doi:10.1155/2022/1362913.

Examples
--------
A first fit: bilirubin over time, and the competing risks of transplant (1) and death (2).

>>> import jmstats as jm
>>> long, surv = jm.datasets.load_pbc()  # a row for each visit, and one for each patient
>>> res = jm.JointModel.from_formula(
...     long_formula="log(bili) ~ year + sex",
...     surv_formula="Surv(years, status) ~ age + sex",
...     random="~ year | id",
...     data=long,
...     surv_data=surv,
... ).fit()
>>> summary = res.summary()  # print it, or export it with as_latex()
>>> print(res.hazard_ratios(per="sd").loc[["cause2.age", "assoc2.year"]].round(1))
             hazard_ratio  lower  upper
cause2.age            2.0    1.7    2.5
assoc2.year           4.4    3.1    6.3
"""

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
