"""A fit on Dask's local scheduler is the fit in memory."""

import pickle
import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.distributed.splitting import assert_same_fit, build, split, tied_cohort


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def cohort():
    return tied_cohort()


@pytest.fixture(scope="module")
def fits(cohort):
    long, surv, formulas = cohort
    res = build(split(long, 5), split(surv), formulas).fit()
    assert len(res._fit.split.subjects.cohorts) > 2 and len(res._fit.split.answers) > 2
    return res, build(*cohort).fit()


def test_estimates_covariances_and_tests(fits, cohort):
    res, wanted = fits
    assert_same_fit(res, wanted)
    assert_same_fit(res.with_cov("opg"), wanted.with_cov("opg"))
    assert_allclose(res.wald_test_terms().statistic, wanted.wald_test_terms().statistic, rtol=2e-3)
    assert "No. subjects:      500" in res.summary().as_text()
    long, surv, formulas = cohort
    smaller = build(long, surv, formulas | {"long_formula": "y ~ t"}).fit()
    assert res.lr_test(smaller).statistic == pytest.approx(
        wanted.lr_test(smaller).statistic, abs=2e-3
    )


def untied():
    long, surv = sim = jm.simulate(400, seed=4, causes=1)
    return long, surv, sim.formulas


def nearly_tied():
    long, surv, formulas = tied_cohort(400)
    return long, surv.assign(time=surv.time * (1 + 2e-16 * (surv.id % 5))), formulas


def one_table():
    long, surv, formulas = tied_cohort(400)
    both = long.merge(surv.drop(columns="x2"), on="id")
    return both.assign(id="p" + both.id.astype(str)), None, formulas


def rich():
    """A cause that is absent from the late parts, and subjects without visits."""
    long, surv, formulas = tied_cohort(600, markers=2, causes=3)
    surv = surv.assign(
        status=surv.status.mask((surv.status == 3) & (surv.time > 1), 0),
        site=np.where(surv.id < 60, "a", np.where(surv.id % 2, "B", "c")),
    )
    terms = ["ns(x1, 2) + site", "scale(x1) + offset(0.5 * x2)", "1"]
    formulas = formulas | {"surv_formula": [f"Surv(time, status) ~ {rhs}" for rhs in terms]}
    return long[long.id % 9 > 0], surv, formulas


@pytest.mark.parametrize("make", [untied, nearly_tied, one_table, rich])
def test_other_cohorts(make):
    long, surv, formulas = make()
    res, wanted = build(split(long), split(surv), formulas).fit(), build(long, surv, formulas).fit()
    assert_same_fit(res, wanted)
    assert len(res.baseline_hazard) == len(wanted.baseline_hazard)


def test_the_split_likelihood_climbs_from_a_poor_start(fits):
    """The default start is already the fit of so small a cohort, which would hide a wrong step."""
    res, wanted = fits
    again = res.model.fit(start_params={"assoc1.Intercept": -0.5, "long.t": 0, "sigma2": 3})
    assert again.n_iter > 8 and "EM" in set(again.history.step)
    assert_same_fit(again, wanted)


MEMBERS = {
    "effects": lambda res: res.random_effects,
    "fitted": lambda res: res.fittedvalues.to_frame(),
    "marginal": lambda res: res.residuals("marginal", standardize=True).to_frame(),
    "subject": lambda res: res.residuals("subject", standardize=True).to_frame(),
    "martingale": lambda res: res.residuals("martingale"),
    "deviance": lambda res: res.residuals("deviance"),
    "cox-snell": lambda res: res.residuals("cox-snell"),
    "schoenfeld": lambda res: res.residuals("schoenfeld", standardize=True),
}


@pytest.mark.parametrize("member", MEMBERS.values(), ids=MEMBERS)
def test_outputs_by_subject_or_row_are_dask_frames(fits, member):
    lazy, wanted = map(member, fits)
    assert isinstance(lazy, dd.DataFrame)
    assert_frame_equal(lazy.compute().sort_index(), wanted.sort_index(), atol=2e-3, rtol=1e-3)


def test_posterior_covariances_and_baselines(fits):
    res, wanted = fits
    found = res.random_effects_cov.compute().set_index("effect", append=True)
    assert_frame_equal(found.sort_index(), wanted.random_effects_cov.sort_index(), atol=1e-4)
    baselines = res.baseline_hazard.compute().reset_index(drop=True)
    assert_frame_equal(baselines, wanted.baseline_hazard, rtol=1e-3)


def test_predictions_and_a_saved_fit(fits, cohort, tmp_path):
    (res, wanted), (long, surv, _) = fits, cohort
    asked = {"landmark": 1, "times": [2, 4]}
    expected = wanted.predict_risk(long, surv, **asked)
    risks = res.predict_risk(split(long), split(surv), **asked)
    assert isinstance(risks, dd.DataFrame) and risks.npartitions > 1
    assert_frame_equal(
        risks.compute().sort_values(["id", "time"], ignore_index=True), expected, atol=1e-4
    )
    res.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    assert loaded.summary().as_text() == res.summary().as_text()
    assert_frame_equal(loaded.baseline_hazard, wanted.baseline_hazard, rtol=1e-3)
    assert_frame_equal(loaded.predict_risk(long, surv, **asked), expected, atol=1e-4)
    few = long[long.id < 4], surv[surv.id < 4]
    bands = [fit.predict_risk(*few, **asked, alpha=0.05, seed=1) for fit in (loaded, wanted)]
    assert_frame_equal(*bands, atol=5e-3)


def test_a_fit_resumes_from_its_checkpoint_on_other_partitions(fits, cohort, tmp_path, capsys):
    (res, wanted), (long, surv, formulas) = fits, cohort
    path, start = tmp_path / "progress", {"assoc1.Intercept": -0.5, "sigma2": 3}
    with pytest.warns(jm.ConvergenceWarning, match="did not converge"):
        stopped = res.model.fit(start_params=start, maxiter=4, checkpoint=path, progress=True)
    assert "Fitting" in capsys.readouterr().err and stopped.llf < wanted.llf - 1
    with dask.config.set({"jmstats.partition-subjects": 260}):
        resumed = build(split(long, 2, seed=9), split(surv), formulas).fit(checkpoint=path)
    assert resumed.history.llf.iloc[0] == pytest.approx(stopped.llf, abs=1e-3)
    assert_same_fit(resumed, wanted)

    written = path.read_bytes()
    with pytest.raises(jm.JointModelError, match="another model or of other data"):
        build(split(long.assign(y=-long.y)), split(surv), formulas).fit(checkpoint=path)
    path.write_bytes(written[:-40])
    with pytest.raises(jm.JointModelError, match="not an intact checkpoint"):
        res.model.fit(checkpoint=path)
    assert path.read_bytes() == written[:-40]


def test_heavy_tails_are_named_and_the_sandwich_is_that_in_memory():
    long, surv, formulas = tied_cohort(causes=1, random_effects=1, error_df=4)
    res, wanted = build(split(long), split(surv), formulas).fit(), build(long, surv, formulas).fit()
    assert res.t_test("sigma2").notes == wanted.t_test("sigma2").notes != ()
    assert 'with_cov("robust")' in res.with_cov("opg").t_test("sigma2").notes[0]
    assert_same_fit(res.with_cov("robust"), wanted.with_cov("robust"))


NOT_BUILT = {
    'method="standard"': lambda res: res.model.fit(method="standard"),
    "n_jobs": lambda res: res.model.fit(n_jobs=2),
    "groups": lambda res: res.with_cov("robust", groups="x2"),
    "bootstrap": lambda res: res.with_cov("bootstrap"),
    "accuracy": lambda res: res.accuracy(landmark=1, times=[2]),
    "predict_marker": lambda res: res.predict_marker(None),
    "plot_diagnostics": lambda res: res.plot_diagnostics(),
    "Pickling": pickle.dumps,
}


@pytest.mark.parametrize("name", NOT_BUILT)
def test_what_is_not_built_is_refused_by_name(fits, name):
    with pytest.raises(jm.JointModelError, match=f"{name}.*not available for Dask"):
        NOT_BUILT[name](fits[0])


def test_a_fit_in_memory_does_not_import_dask():
    program = "import sys, jmstats.demo as d; d.main(); sys.exit('dask' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
