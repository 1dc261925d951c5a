import numpy as np
import pandas as pd

from jmstats.datasets import load_pbc


def test_counts_are_those_of_the_trial(pbc):
    long, surv = pbc
    assert len(long) == 1945
    assert surv["id"].tolist() == list(range(1, 313))
    assert surv["status"].value_counts().to_dict() == {0: 143, 1: 29, 2: 140}
    assert surv["sex"].value_counts().to_dict() == {"f": 276, "m": 36}
    assert surv["death"].sum() == 140


def test_derived_columns_of_the_first_patients_second_visit(pbc):
    visit = pbc[0].iloc[1]
    np.testing.assert_allclose(
        visit[["year", "years", "logbili", "year2", "death", "yearc"]].astype(float),
        [0.5256674, 1.0951403, 3.0587071, 0.02763262, 1, 2],
        rtol=1e-6,
    )


def test_the_survival_table_holds_the_values_at_enrolment_and_no_visit_time(pbc):
    long, surv = pbc
    at_enrolment = long[long["day"] == 0].reset_index(drop=True)
    pd.testing.assert_frame_equal(surv, at_enrolment.drop(columns=["day", "year", "year2"]))


def test_each_call_gives_frames_of_its_own():
    long, surv = load_pbc()
    long.loc[0, "bili"] = -1
    assert surv.loc[0, "bili"] == load_pbc()[0].loc[0, "bili"] == 14.5
