"""Real data to try the package on."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

__all__ = ["load_pbc"]

_DAYS_A_YEAR = 365.25
_VISIT_TIMES = ["day", "year", "year2"]


def load_pbc() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Load the Mayo Clinic trial in primary biliary cholangitis, as `long, surv`.

    `long` has 1,945 visits, with all the columns of `pbcseq` in R's survival package. `surv` has
    a row for each of the 312 patients: the first visit, without its time columns. So a
    laboratory value in `surv` is the one at enrolment.

    Main columns:
        id: the patient.
        year: the time of the visit, `day / 365.25`.
        years: the follow-up time, `futime / 365.25`.
        status: 0 censored, 1 liver transplant, 2 death.
        death: 1 for death, else 0.
        age, sex, trt: age at enrolment, "f" or "m", and the trial arm.
        bili, logbili: serum bilirubin in mg/dl, and its logarithm.
        year2: `year ** 2 / 10`.
        yearc: `years` rounded up, which gives heavily tied times.

    The data are from Murtaugh et al. (1994), Hepatology 20:126-134, by way of the survival
    package (Terry Therneau; LGPL 2 or later).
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
