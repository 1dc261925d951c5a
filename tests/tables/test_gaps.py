"""Fits that leave out different time at risk are not of the same rows."""

import numpy as np
import pandas as pd

from tests.tables.studies import changed, read, split, tables


def test_a_gap_changes_the_fingerprint():
    long, surv = tables()
    early, late = split(surv)[:24], split(surv, 2.0)[24:]
    rows = pd.concat([early, early.assign(start=1.5, time=2.0), late], ignore_index=True)
    studies = [
        read(long, table, surv_formula="Surv(start, time, status) ~ age")
        for table in (rows, changed(rows, 26, "age", np.nan), changed(rows, 26, "time", np.nan))
    ]
    whole, holed, alike = (study.fingerprint() for study in studies)
    assert whole != holed == alike
