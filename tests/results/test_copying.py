"""Models and results survive pickle and deepcopy, as worker processes need."""

import copy
import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jmstats as jm

each_way = pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)


def halved(x):
    return x / 2


def built_in_a_function(**options):
    """The formulas use a local variable, a module and a function of the caller."""
    long, surv = jm.datasets.load_pbc()
    typical_age, unrelated = 50, threading.Lock()  # noqa: F841
    return jm.JointModel.from_formula(
        options.pop("marker", "np.log(bili) ~ ns(year, 2) + sex"),
        "Surv(years, death) ~ I(age - typical_age) + halved(edema) + strata(sex)",
        "~ year | id",
        long,
        surv,
        **options,
    )


@each_way
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"association": "value"},
        {"variance_formula": "~ year"},
        {"marker": ["np.log(bili) ~ year", "albumin ~ year"]},
    ],
    ids=["shared", "value", "variance", "markers"],
)
def test_a_copy_fits_and_reports_the_same(clone, options):
    model = built_in_a_function(**options)
    res = model.fit()
    assert_series_equal(clone(model).fit().params, res.params)
    copied = clone(res)
    assert copied.summary().as_text() == res.summary().as_text()
    assert_frame_equal(copied.random_effects, res.random_effects)
    assert_frame_equal(copied.residuals("schoenfeld"), res.residuals("schoenfeld"))
    assert_allclose(copied.with_cov("observed").bse, res.with_cov("observed").bse, rtol=1e-6)


@each_way
def test_a_loaded_fit_can_be_copied(clone, tmp_path):
    res = built_in_a_function().fit()
    res.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit", context={"np": np, "halved": halved})
    assert_frame_equal(clone(loaded).summary_frame(), res.summary_frame())


def test_a_model_goes_to_a_worker_process_and_its_fit_comes_back():
    joblib = pytest.importorskip("joblib")
    long, surv = jm.datasets.load_pbc()
    context = {"decades": lambda years: years / 10}
    model = jm.JointModel.from_formula(
        "logbili ~ year",
        "Surv(years, death) ~ decades(age)",
        "~ 1 | id",
        long,
        surv,
        context=context,
    )
    (res,) = joblib.Parallel(2)([joblib.delayed(model.fit)()])
    assert_series_equal(res.params, model.fit().params)
