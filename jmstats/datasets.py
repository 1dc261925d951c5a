"""Real data to try the package on."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

__all__ = ["load_pbc"]

_DAYS_A_YEAR = 365.25
_VISIT_TIMES = ["day", "year", "year2"]


def load_pbc() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Load the Mayo Clinic trial in primary biliary cholangitis.

    The data are from Murtaugh et al. (1994), Hepatology 20:126-134, by way of R's survival
    package (Terry Therneau; LGPL 2 or later). The main columns are:

    - `id`: the patient.
    - `year`: the time of the visit, `day / 365.25`; and `year2`, which is `year ** 2 / 10`.
    - `years`: the follow-up time, `futime / 365.25`; and `yearc`, the same rounded up.
    - `status`: 0 censored, 1 liver transplant, 2 death; and `death`, which is 1 or 0.
    - `age`, `sex`, `trt`: age at enrolment, "f" or "m", and the trial arm.
    - `bili`, `logbili`: serum bilirubin in mg/dl, and its logarithm.

    Returns
    -------
    long : pandas.DataFrame
        1,945 visits, with all the columns of survival's `pbcseq`.
    surv : pandas.DataFrame
        A row for each of the 312 patients: the first visit, without its time columns. So a
        laboratory value here is the one at enrolment.

    Examples
    --------
    >>> import jmstats as jm
    >>> long, surv = jm.datasets.load_pbc()
    >>> len(long), len(surv)
    (1945, 312)
    """
    long = pd.read_csv(_locate("pbcseq.csv"))
    long["year"] = long["day"] / _DAYS_A_YEAR
    long["years"] = long["futime"] / _DAYS_A_YEAR
    long["logbili"] = np.log(long["bili"])
    long["year2"] = long["year"] ** 2 / 10
    long["death"] = (long["status"] == 2).astype("int64")
    long["yearc"] = np.ceil(long["years"])
    # Without the visit times, `Surv(year, ...)` typed for `Surv(years, ...)` is an error.
    surv = long.drop_duplicates("id").drop(columns=_VISIT_TIMES).reset_index(drop=True)
    return long, surv


def _locate(name: str) -> Path:
    """Find a data file inside the installed package, or else beside it in a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_datasets"
    return (installed if installed.is_dir() else package.parent / "datasets") / name
