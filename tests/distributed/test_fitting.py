"""A fit on Dask's local scheduler is the fit in memory."""

import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.distributed.splitting import MODELS, assert_same_fit, build, said_by, split, tied_cohort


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
    assert len(res._fit.split.cohort.parts) > 2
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


def sparse():
    """A part without visits, and partitions in which a covariate does and does not change."""
    long, surv = sim = jm.simulate(400, seed=2, causes=1, random_effects=1, variance_model=True)
    long = long[long.id > 110].assign(x2=lambda f: f.x2.where(f.id > 200, f.index % 2))
    return long, surv, sim.formulas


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


@pytest.mark.parametrize("make", [untied, nearly_tied, one_table, sparse, rich])
def test_other_cohorts(make):
    long, surv, formulas = make()
    visits = split(long, seed=None if make is sparse else 0)
    res, wanted = build(visits, split(surv), formulas).fit(), build(long, surv, formulas).fit()
    assert_same_fit(res, wanted)
    assert len(res.baseline_hazard) == len(wanted.baseline_hazard)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_and_all_that_follows_from_it(name, monkeypatch):
    if "," in name:  # these scan on a worker, as a large cohort does
        monkeypatch.setattr("jmstats.distributed.cohort._SHORT", 0)
    long, surv, formulas = MODELS[name]()
    res, wanted = build(split(long), split(surv), formulas).fit(), build(long, surv, formulas).fit()
    assert_same_fit(res, wanted)
    assert_same_fit(res.with_cov("opg"), wanted.with_cov("opg"))
    assert_same_fit(res.with_cov("robust"), wanted.with_cov("robust"))
    for member in MEMBERS.values():
        assert_same_frame(member(res), member(wanted))
    assert_frame_equal(res.baseline_hazard.compute(), wanted.baseline_hazard, rtol=5e-3)
    asked = {"landmark": 2, "times": [3, 4]}
    risks = res.predict_risk(split(long), split(surv), **asked).compute()
    assert_frame_equal(by_id(risks), by_id(wanted.predict_risk(long, surv, **asked)), atol=1e-4)


def assert_same_frame(lazy, wanted):
    assert isinstance(lazy, dd.DataFrame)
    found = lazy.compute()
    assert found.dtypes.equals(lazy.dtypes)
    assert_frame_equal(found.sort_index(), wanted.sort_index(), atol=2e-3, rtol=1e-3)


def by_id(risks):
    return risks.sort_values(["id", "time"], ignore_index=True)


def test_a_small_cohort_gets_the_second_look_and_the_notes_that_it_gets_in_memory():
    long, surv = sim = jm.simulate(70, seed=5, causes=1, random_effects=1)
    surv = surv.assign(never=(surv.status == 0) & (surv.id % 2 == 0))
    formulas = sim.formulas | {"surv_formula": "Surv(time, status) ~ x1 + never"}
    with dask.config.set({"jmstats.partition-subjects": 35}):
        res, said = said_by(build(split(long), split(surv), formulas).fit)
    wanted, notes = said_by(build(long, surv, formulas).fit)
    assert said == notes and "The estimate is infinite: cause1.never" in said[0]
    assert (abs(res.params - wanted.params) / wanted.bse).max() < 0.002


def test_a_part_exchanges_only_its_own_rows_totals_when_every_time_is_distinct():
    long, surv = sim = jm.simulate(3000, seed=1, causes=1, max_entry=1.0, strata=2)
    cohort = build(split(long, seed=None), surv, sim.formulas)._data.split.cohort
    (sets,) = cohort.risk_sets
    assert len(sets.time) == sets.n_events > 1000 and len(cohort.parts) > 20
    sizes = cohort.each(
        lambda part, totals: (totals.size, len(part.exit)), cohort.running(0, sets.events)
    )
    assert all(sent <= 2 * rows + 1 for sent, rows in sizes)


def test_rows_keep_their_labels_and_subjects_whatever_the_index_and_the_order_of_reading(cohort):
    long, surv, formulas = cohort
    long = long.set_axis(np.arange(len(long)) % 7)
    orders = iter(range(1000))

    def reading(table):
        pieces = [table.iloc[k::3] for k in range(3)]
        return dd.from_map(
            lambda k: pieces[k].sample(frac=1, random_state=next(orders)), range(3), meta=table[:0]
        )

    res = build(reading(long), reading(surv), formulas).fit(cov_type="opg")
    wanted = build(long, surv, formulas).fit(cov_type="opg")
    found, expected = (
        r.rename_axis("row").reset_index().sort_values(["row", "y"])
        for r in (res.resid.compute(), wanted.resid)
    )
    assert_allclose(found, expected, atol=1e-3)


def test_predictions_wait_until_they_are_computed(fits, cohort):
    (res, wanted), (long, surv, _), reads = fits, cohort, []
    long, surv = long[long.id < 9], surv[surv.id < 9].assign(x1=lambda f: f.x1.mask(f.id == 4))

    def read(k):
        reads.append(k)
        return long.iloc[k::20]

    asked = {"landmark": 1, "times": [2, 4], "alpha": 0.05, "seed": np.int64(1)}
    risks = res.predict_risk(dd.from_map(read, range(20), meta=long[:0]), split(surv), **asked)
    assert not reads
    (found, said) = said_by(risks.compute)
    (expected, _) = said_by(lambda: wanted.predict_risk(long, surv, **asked))
    assert found.dtypes.equals(risks.dtypes) and "x1 is missing" in said[0]
    assert_frame_equal(by_id(found), expected, atol=1e-4)
    with pytest.raises(jm.JointModelError, match="with no row in surv_data"):
        res.predict_risk(split(long, 20), surv[:2], **asked).compute()
    assert_frame_equal(
        wanted.predict_marker(long[long.id < 4], surv[:3], times=[1]),
        res.predict_marker(long[long.id < 4], surv[:3], times=[1]),
        atol=1e-3,
    )


def test_a_checkpoint_of_the_first_release_resumes(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures" / "checkpoint_1"
    path = shutil.copy(fixtures / "pbc.zip", tmp_path)
    with zipfile.ZipFile(path) as archive:
        llf = json.loads(archive.read("checkpoint.json"))["llf"]
    long, surv = jm.datasets.load_pbc()
    formulas = {
        "long_formula": "log(bili) ~ ns(year, 2) + sex",
        "surv_formula": "Surv(years, status) ~ age + sex",
        "random": "~ year | id",
    }
    resumed = build(split(long), split(surv), formulas).fit(checkpoint=path)
    wanted = build(long, surv, formulas).fit()
    assert resumed.history.llf.iloc[0] == pytest.approx(llf, abs=0.01) and llf < wanted.llf - 1
    assert_same_fit(resumed, wanted)


def test_a_trajectory_resumes_from_its_checkpoint(tmp_path):
    long, surv, formulas = MODELS["value"]()
    model = build(split(long), split(surv), formulas)
    first = model.fit(cov_type="opg", checkpoint=tmp_path / "progress")
    again = model.fit(cov_type="opg", checkpoint=tmp_path / "progress")
    assert again.n_iter < first.n_iter / 2
    assert_same_fit(again, first)


def test_the_split_likelihood_climbs_from_a_poor_start(fits):
    res, wanted = fits
    again = res.model.fit(start_params={"assoc1.Intercept": -0.5, "long.t": 0, "sigma2": 3})
    assert again.n_iter > 8 and "EM" in set(again.history.step)
    assert_same_fit(again, wanted)


def as_columns(values):
    return values if values.ndim == 2 else values.to_frame()


MEMBERS = {
    "effects": lambda res: res.random_effects,
    "fitted": lambda res: as_columns(res.fittedvalues),
    "marginal": lambda res: as_columns(res.residuals("marginal", standardize=True)),
    "subject": lambda res: as_columns(res.residuals("subject", standardize=True)),
    "martingale": lambda res: res.residuals("martingale"),
    "deviance": lambda res: res.residuals("deviance"),
    "cox-snell": lambda res: res.residuals("cox-snell"),
    "schoenfeld": lambda res: res.residuals("schoenfeld", standardize=True),
}


@pytest.mark.parametrize("member", MEMBERS.values(), ids=MEMBERS)
def test_outputs_by_subject_or_row_are_dask_frames(fits, member):
    assert_same_frame(*map(member, fits))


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
    early, ahead = long[long.t <= long.id % 3], {"landmark": "last", "horizons": [1, 2]}
    risks = res.predict_risk(split(early), split(surv), **ahead).compute()
    assert_frame_equal(by_id(risks), wanted.predict_risk(early, surv, **ahead), atol=1e-4)
    assert_frame_equal(res.hazard_ratios(per="sd"), wanted.hazard_ratios(per="sd"), rtol=1e-3)
    assert len(res.simulate(50, covariates=surv, seed=1)[1]) == 50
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
