"""Small tables, and a comparison of studies that does not depend on the order of rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.errors import JointModelError
from jmstats.tables.reading import read_study

MODEL = {
    "long_formula": "y ~ t + sex",
    "surv_formula": "Surv(time, status) ~ age + sex",
    "random": "~ t | id",
}


def tables(n=24, seed=0):
    """Give three visits for each of the subjects 1..n, and their survival rows."""
    rng = np.random.default_rng(seed)
    surv = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "time": rng.uniform(3, 9, n).round(2),
            "status": np.arange(n) % 3,
            "age": rng.integers(40, 80, n),
            "sex": np.where(np.arange(n) % 2, "m", "f"),
            "site": np.array(["north", "East", "south"])[np.arange(n) // 2 % 3],
        }
    )
    long = surv.loc[surv.index.repeat(3), ["id", "sex"]].reset_index(drop=True)
    long["t"] = np.tile([0.0, 1.0, 2.5], n)
    long["y"] = rng.normal(size=3 * n).round(3)
    return long, surv


def joined(long, surv):
    return long.merge(surv.drop(columns="sex"), on="id")


def split(surv, at=1.5):
    """Cut everyone's follow-up in two."""
    first = surv.assign(start=0.0, time=at, status=0)
    return pd.concat([first, surv.assign(start=at)], ignore_index=True)


def changed(frame, row, column, value):
    frame = frame.astype({column: object if isinstance(value, str | None) else float})
    frame.loc[row, column] = value
    return frame


def read(long, surv=None, **options):
    return read_study(data=long, surv_data=surv, **(MODEL | options))


def refused(words, long, surv=None, **options):
    """Require an error whose message has each of the `words`."""
    with pytest.raises(JointModelError) as caught:
        read(long, surv, **options)
    for word in words:
        assert word in str(caught.value)


def _sorted_rows(*parts):
    rows = np.vstack([part for part in parts if part is not None])
    return rows[:, np.lexsort(rows[::-1].round(5))]


def assert_same(study, clean, original_id=lambda label: label, rtol=1e-12):
    """Require the same numbers for the same subjects."""
    assert study.spec.structure == clean.spec.structure
    place = clean.ids.get_indexer([original_id(label) for label in study.ids])
    assert_array_equal(np.sort(place), np.arange(len(clean.ids)))
    assert_array_equal(study.follow_up.cause, clean.follow_up.cause[place])

    def arrays(s, number):
        for m in s.markers:
            yield _sorted_rows(
                number[m.subject], m.time, m.response, m.fixed, m.random, m.family_design
            )
        f = s.follow_up
        owner = number if f.subject is None else number[f.subject]
        for h in f.hazards:
            yield _sorted_rows(owner, f.entry, f.exit, h.covariates, h.offset, h.stratum)

    for got, wanted in zip(arrays(study, place), arrays(clean, np.arange(len(place))), strict=True):
        assert_allclose(got, wanted, rtol=rtol, atol=1e-13)
