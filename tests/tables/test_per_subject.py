"""Several markers, the covariates of trajectories, and groups of subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jmstats.errors import JointModelError, JointModelWarning
from tests.tables.studies import changed, joined, read, refused, tables

LONG, SURV = tables()


def test_each_marker_keeps_its_own_visits():
    long = LONG.assign(z=(LONG.y**2).where((LONG.t > 0) & (LONG.id > 1)))
    study = read(long, SURV, long_formula=["y ~ t", "z ~ sex"], random=["~ t | id", "~ 1 | id"])
    y, z = study.markers
    assert y.random.shape == (2, 72) and z.random.shape == (1, 46)
    assert_array_equal(z.position, np.flatnonzero(long.z.notna()))
    assert_array_equal(z.time, long.t[z.position])
    assert study.spec.structure.marker_list and set(study.dropped["marker"]) == {"z"}


def test_variance_design():
    marker = read(LONG, SURV, variance_formula="~ sex").markers[0]
    assert_array_equal(marker.family_design, [np.ones(72), LONG.sex == "m"])


@pytest.mark.parametrize("random", ["~ 1 | id", "~ sex | id", "~ t + y2 | id"])
def test_no_default_time(random):
    study = read(LONG.assign(y2=LONG.t**2), SURV, random=random)
    assert study.markers[0].time is None
    with pytest.raises(JointModelError, match=r"a plot.*time="):
        study.spec.require_time("a plot")


def test_trajectory_covariates_come_from_the_survival_table_without_visits():
    long = LONG[LONG.id != 4].astype({"sex": "category"})
    table = read(long[::-1], SURV, association=["value", "slope"]).subject_table.frame
    assert table.to_dict("list") == {"sex": SURV.sex.tolist()}
    options = {"association": "value", "surv_formula": "Surv(time, status) ~ 1"}
    refused(["'sex'", "id 4"], long, SURV.drop(columns="sex"), **options)
    assert len(read(LONG, SURV, long_formula="y ~ t", **options).subject_table.frame) == 24


def test_a_precomputed_function_of_time_is_refused():
    options = {"association": "value", "long_formula": "y ~ t + t2"}
    words = ["'t2' changes within", "ids 1, 2, 3", "I(t^2)"]
    refused(words, LONG.assign(t2=LONG.t**2), SURV, **options)
    context = {"t2": LONG.t**2}
    refused(words, LONG, SURV, context=context, **options)
    refused(["'t2'"], LONG, SURV, context=context, association="value", random="~ t + t2 | id")


def test_a_trajectory_in_other_units_than_follow_up_warns():
    with pytest.warns(JointModelWarning, match="same units"):
        read(LONG, SURV.assign(time=SURV.time * 365), association="value")


def test_groups_in_every_form():
    long = LONG.assign(ward=SURV.site.repeat(3).to_numpy())
    surv = changed(SURV, 0, "age", np.nan)[::-1]
    study = read(long, surv)
    by_id = SURV.set_index("id").site
    wanted = pd.factorize(by_id[study.ids])[0]
    forms = ["site", "ward", by_id, by_id.rename_axis(None), by_id.to_dict(), surv.site, long.ward]
    for form in [*forms, surv.site.to_numpy(), by_id[study.ids].tolist()]:
        assert_array_equal(study.subject_column(form), wanted)
    assert_array_equal(read(joined(LONG, SURV)).subject_column("site"), pd.factorize(SURV.site)[0])


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("Site", "Did you mean 'site'"),
        ("t", "changes within a subject"),
        (SURV.site.mask(SURV.id == 3), r"missing for 1 subject \(id 3\)"),
        (SURV.set_index("id").site.drop(5), "id 5"),
        (pd.Series(np.arange(40) % 2), "rename_axis"),
        ([1, 2, 3], "3 group labels for 24 subjects"),
        (7, "column's name"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(JointModelError, match=message):
        read(LONG, SURV).subject_column(groups)
