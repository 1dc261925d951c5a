"""Changes to the tables that must not change the fit, or change it in a known way."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jmstats as jm

MODELS = {
    "shared": {},
    "markers": {"markers": 2},
    "variance": {"variance_model": True},
    "value": {"association": "value"},
}
SECONDS = 365.25 * 86400

each_model = pytest.mark.parametrize("name", MODELS)
# Each example is a whole fit, so there are few and they are not shrunk.
few = settings(
    max_examples=3,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
)
seeds = st.integers(0, 2**32 - 1)


@cache
def simulated(name):
    return jm.simulate(400, seed=11, **MODELS[name])


def fit(name, long, surv, **formulas):
    formulas = simulated(name).formulas | formulas
    return jm.JointModel.from_formula(**formulas, data=long, surv_data=surv).fit()


@cache
def original(name):
    return fit(name, *simulated(name))


def assert_same(res, name, *, factor=1.0, shift=0.0, llf_shift=0.0, only=slice(None)):
    """`res` is the original fit, with each parameter times `factor` plus `shift`."""
    base = original(name)
    assert res.converged
    errors = ((res.params - shift) / factor - base.params) / base.bse
    assert_allclose(errors[only], 0, atol=0.005)
    assert_allclose((res.bse / factor / base.bse)[only], 1, atol=0.002)
    assert res.llf - llf_shift == pytest.approx(base.llf, abs=0.005)


def assert_same_subjects(res, name, ids=None):
    base = original(name)
    ids = base.random_effects.index if ids is None else ids
    assert_allclose(res.residuals("martingale").loc[ids], base.residuals("martingale"), atol=0.005)


def responses(long):
    return [column for column in long.columns if column.startswith("y")]


@each_model
@few
@given(seed=seeds)
def test_row_order(name, seed):
    res = fit(name, *(table.sample(frac=1, random_state=seed) for table in simulated(name)))
    assert_same(res, name)
    assert_same_subjects(res, name)
    assert_allclose(res.resid.sort_index(), original(name).resid, atol=0.001)


@pytest.mark.parametrize("label", ["patient {}".format, lambda i: 2**60 + i], ids=["text", "huge"])
@each_model
@settings(few, max_examples=2)
@given(seed=seeds)
def test_relabelling_the_ids(name, label, seed):
    long, surv = simulated(name)
    new = pd.Series(np.random.default_rng(seed).permutation(len(surv)), surv["id"]).map(label)
    res = fit(name, long.assign(id=long["id"].map(new)), surv.assign(id=surv["id"].map(new)))
    assert_same(res, name)
    assert_same_subjects(res, name, new)
    assert_allclose(res.random_effects.loc[new], original(name).random_effects, atol=0.001)


def dimension(parameter):
    """The powers of the marker's unit and of time's unit that a parameter carries."""

    def of_effect(label):
        return np.array([label != "scale", -(label.rpartition(".")[2] == "t")], float)

    block, _, label = parameter.partition(".")
    if parameter.startswith("var("):
        return 2 * of_effect(parameter[4:-1])
    if parameter.startswith("cov("):
        return sum(map(of_effect, parameter[4:-1].split(",")))
    if block == "sigma2":
        return np.array([2, 0])
    if block.startswith("assoc"):
        return -of_effect(label)
    if block == "scale" or block.startswith("cause"):
        return of_effect(label) * [0, 1]
    return of_effect(label)


@each_model
@few
@given(marker=st.floats(-7, 9).map(lambda p: 10**p), time=st.floats(-3, 8).map(lambda p: 10**p))
@example(marker=1e-7, time=SECONDS)
@example(marker=1e8, time=SECONDS)
def test_units_of_the_marker_and_of_time(name, marker, time):
    (long, surv), base = simulated(name), original(name)
    long = long.assign(t=long["t"] * time, **long[responses(long)] * marker)
    res = fit(name, long, surv.assign(time=surv["time"] * time))
    names = base.params.index
    assert_same(
        res,
        name,
        factor=np.array([np.prod([marker, time] ** dimension(p)) for p in names]),
        shift=2 * np.log(marker) * (names == "scale.Intercept"),
        llf_shift=-base.nobs * np.log(marker),
    )
    assert_same_subjects(res, name)
    assert_allclose(res.resid / marker, base.resid, atol=0.001)


@each_model
@few
@given(origin=st.floats(-1e9, 1e9))
@example(origin=1e9)
def test_the_origin_of_the_marker(name, origin):
    (long, surv), base = simulated(name), original(name)
    res = fit(name, long.assign(**long[responses(long)] + origin), surv)
    intercepts = base.params.index.isin(base.fe_params.filter(like="Intercept").index)
    assert_same(res, name, shift=origin * intercepts)
    assert_same_subjects(res, name)


@each_model
@few
@given(year=st.integers(1900, 2100))
def test_calendar_year_as_a_covariate(name, year):
    long, surv = simulated(name)
    surv = surv.assign(x1=surv["x1"] + year, x2=surv["x2"] + year)
    res = fit(name, long.assign(x2=long["x2"] + year), surv)
    assert_same(res, name, only=~res.params.index.str.fullmatch(r"(long|scale|y\d)\.Intercept"))
    assert_same_subjects(res, name)
    assert_allclose(res.resid, original(name).resid, atol=0.001)


@each_model
@few
@given(year=st.integers(1900, 2100))
def test_calendar_year_as_the_time(name, year):
    long, surv = simulated(name)
    surv = surv.assign(entry=year, time=surv["time"] + year)
    hazard = "Surv(entry, time, status) ~ x1 + x2"
    res = fit(name, long.assign(t=long["t"] + year), surv, surv_formula=hazard)
    # A new origin mixes each slope into its intercept, and their associations the other way.
    names = res.params.index
    mixed = names.str.match(r"(long|scale|y\d|var|cov).*Intercept|assoc.*\.t$")
    assert_same(res, name, only=~mixed)
    assert_same_subjects(res, name)
    assert_allclose(res.resid, original(name).resid, atol=0.001)


@each_model
@settings(few, max_examples=2)
@given(copies=st.integers(2, 4))
def test_repeating_every_subject(name, copies):
    tables = (
        pd.concat([table.assign(id=table["id"] + 1000 * c) for c in range(copies)])
        for table in simulated(name)
    )
    res, base = fit(name, *tables), original(name)
    assert_allclose((res.params - base.params) / base.bse, 0, atol=0.005)
    assert_allclose(res.bse * np.sqrt(copies), base.bse, rtol=0.002)
    assert res.llf / copies == pytest.approx(base.llf, abs=0.005)
    assert_same_subjects(res, name)


@each_model
@few
@given(seed=seeds, pieces=st.integers(2, 4))
def test_splitting_follow_up(name, seed, pieces):
    long, surv = simulated(name)
    rng = np.random.default_rng(seed)
    cuts = np.sort(rng.uniform(size=(pieces - 1, len(surv))), axis=0) * surv["time"].to_numpy()
    edges = [0.0, *cuts, surv["time"]]
    rows = pd.concat(
        surv.assign(entry=edges[j], time=edges[j + 1], status=surv["status"] * (j == pieces - 1))
        for j in range(pieces)
    )
    hazard = "Surv(entry, time, status) ~ x1 + x2"
    res = fit(name, long, rows.sample(frac=1, random_state=seed), surv_formula=hazard)
    assert_same(res, name)
    assert_same_subjects(res, name)
    assert_allclose(res.with_cov("robust").bse, original(name).with_cov("robust").bse, rtol=0.002)
