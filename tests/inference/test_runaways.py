"""Fits that run to a limit end in words, and so does what is asked of them afterwards."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import jmstats as jm
from jmstats.inference import covariance
from jmstats.inference.diagnosis import diagnose

LONG, SURV = (table[table.id <= 60] for table in jm.datasets.load_pbc())


def fit(marker="log(bili) ~ year", survival="Surv(years, death) ~ age", **options):
    model = jm.JointModel.from_formula(marker, survival, "~ 1 | id", LONG, SURV, **options)
    return model.fit()


@pytest.fixture(scope="module")
def res():
    return fit()


def test_a_marker_that_never_changes_is_named_as_the_cause():
    with pytest.warns(jm.JointModelWarning) as caught:
        assert not fit("age ~ year", "Surv(years, death) ~ 1", association=None).converged
    said = " ".join(str(warning.message) for warning in caught)
    assert "residual variance ran to zero: sigma2" in said
    assert "other estimates can be used" not in said


def test_a_likelihood_that_is_not_a_number_is_never_reported(res):
    found = replace(res._fit.optimum, state=replace(res._fit.optimum.state, llf=np.nan))
    with pytest.raises(jm.JointModelError, match="likelihood cannot be computed"):
        diagnose(found, None, [])


@pytest.mark.parametrize("kind", ["observed", "robust"])
def test_a_curvature_that_cannot_be_computed_names_the_parameters(res, kind, monkeypatch):
    monkeypatch.setattr(covariance, "observed_curvature", lambda _: np.linalg.inv(np.zeros((1, 1))))
    monkeypatch.setattr(res._fit, "optimum", replace(res._fit.optimum, curvature=None))
    with pytest.warns(jm.JointModelWarning, match="no standard error: long.Intercept, long.year"):
        assert res.with_cov(kind).bse.isna().all()


def test_a_hazard_that_overflows_has_no_schoenfeld_residuals():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)  # NumPy's own stay errors
        runaway = fit(survival="Surv(years, death) ~ years")
    with pytest.raises(jm.JointModelError, match="cause 1 overflows"):
        runaway.residuals("schoenfeld", standardize=True)
