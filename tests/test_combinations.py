"""Walk the table "What combines" in the docs: each "yes" works."""

import ast
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.prediction.brute_force import Subject

PAGE = Path(__file__).resolve().parents[1] / "docs" / "limits.md"
FEATURES = {"one marker", "uncorrelated effects", "several markers", "variance model"}
SURVIVAL = [
    "Surv(entry, time, status) ~ x1 + x2 + x3 + strata(stratum)",
    "Surv(entry, time, status) ~ x2 + x3 + offset(x1 / 2) + strata(stratum)",
]
N, LANDMARK, HORIZON = 200, 1.25, 3.0


class Cell(NamedTuple):
    features: tuple[str, ...]
    association: str | None

    def __str__(self):
        return f"{', '.join(self.features)}: {self.association}"


def read_table():
    section = (
        PAGE.read_text(encoding="utf-8").partition("## What combines")[2].partition("\n## ")[0]
    )
    lines = [line.strip("|") for line in section.splitlines() if line.startswith("|")]
    header, _, *rows = ([text.strip(" `") for text in line.split("|")] for line in lines)
    return {
        Cell(tuple(row[0].split(", ")), ast.literal_eval(column)): {"yes": True, "no": False}[word]
        for row in rows
        for column, word in zip(header[1:], row[1:], strict=True)
    }


TABLE = read_table()
# That row takes quasi-Monte Carlo, whose cost one association is enough for.
COSTLY = ("several markers", "variance model")
YES = [c for c, yes in TABLE.items() if yes and (c.features != COSTLY or c.association == "value")]


def is_thin(cell):
    """Whether 200 subjects are few for the model, so that its standard errors are only rough."""
    return "variance model" in cell.features and cell.association not in ("shared", None)


def each_row_and_column(turn):
    """A few "yes" cells for a costly check, in every row and column. Each turn takes others."""
    chosen, cells = [], [cell for cell in YES if cell.features != COSTLY]
    for cell in cells[turn:] + cells[:turn]:
        if all(cell[0] != other[0] and cell[1] != other[1] for other in chosen):
            chosen.append(cell)
    for cell in cells:
        if any(all(cell[side] != other[side] for other in chosen) for side in (0, 1)):
            chosen.append(cell)
    return chosen


def on(cells):
    marked = [pytest.param(c, marks=[pytest.mark.slow] * (c.features == COSTLY)) for c in cells]
    return pytest.mark.parametrize("cell", marked, ids=str)


def arguments(cell):
    several = "several markers" in cell.features
    bar = "||" if "uncorrelated effects" in cell.features else "|"
    # Only a slope that differs between subjects can enter a hazard.
    second = "t" if cell.association == "slope" else "1"
    return {
        "long_formula": ["y1 ~ t + x2", "y2 ~ t + x2"] if several else "y ~ t + x2",
        "random": [f"~ t {bar} id", f"~ {second} {bar} id"] if several else f"~ t {bar} id",
        "surv_formula": SURVIVAL,
        "time": "t",
        "association": cell.association,
        "variance_formula": "~ t + x2" if "variance model" in cell.features else None,
    }


@cache
def fitted(cell):
    """The fit, and a cohort drawn from the same model."""
    several = "several markers" in cell.features
    long, surv = sim = jm.simulate(
        N,
        params={"var(y2.t)": 0} if several and cell.association != "slope" else None,
        markers=1 + several,
        variance_model="variance model" in cell.features,
        uncorrelated="uncorrelated effects" in cell.features,
        association=cell.association,
        max_entry=1,
        time_varying=True,
        strata=2,
        visit_spacing=0.5,
        seed=2,
    )
    if several:
        long.loc[long.index[::3], "y2"] = np.nan
    return jm.JointModel.from_formula(**arguments(cell), data=long, surv_data=surv).fit(), sim


def responses(res):
    return res.model.endog_names.split(", ")


def at_risk(surv):
    return surv.id[(surv.entry <= LANDMARK) & (surv.time > LANDMARK)]


def patient(sim):
    """The tables of a subject at risk at the landmark, whose x3 changed before it."""
    surv = sim[1]
    chosen = at_risk(surv[surv.x3 == 1]).iloc[0]
    return tuple(table[table.id == chosen] for table in sim)


@pytest.fixture
def figures():
    matplotlib.use("Agg")
    yield
    plt.close("all")


def is_drawn(figure, values):
    """Whether each of the values is a coordinate of some line or point."""
    parts = [line.get_xydata() for ax in figure.axes for line in ax.lines]
    parts += [dots.get_offsets() for ax in figure.axes for dots in ax.collections]
    drawn = np.concatenate([np.ravel(part) for part in parts])
    return all(np.isclose(drawn, value, rtol=1e-6, atol=0).any() for value in np.ravel(values))


def test_the_table_has_every_link_and_known_features():
    assert {cell.association for cell in YES} == {"shared", None, "value", "slope", "deviation"}
    assert {feature for cell in TABLE for feature in cell.features} == FEATURES


@on(YES)
def test_the_fit_finds_the_truth(cell):
    res, sim = fitted(cell)
    assert res.converged
    assert "cause1.x1" in res.params
    assert "cause2.x1" not in res.params
    assert res.baseline_hazard.groupby(["cause", "stratum"]).ngroups == 4
    errors = (res.params - sim.params[res.params.index]) / res.bse
    assert np.abs(errors.to_numpy()).max() < (4 if is_thin(cell) else 3.5)


@on(YES)
def test_summaries(cell):
    res, (_, surv) = fitted(cell)
    assert res.n_subjects == N
    assert res.n_events == surv.status[surv.status > 0].value_counts().to_dict()
    frame, ratios = res.summary_frame(), res.hazard_ratios()
    assert_allclose(frame.iloc[:, :2], np.column_stack([res.params, res.bse]))
    assert list(ratios.index) == list(res.params.filter(regex="^(cause|assoc)").index)
    assert_allclose(np.log(ratios.hazard_ratio), res.params[ratios.index])
    summary = res.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_markdown()):
        assert f"{res.params['cause1.x1']:.4f}" in text
        assert not re.search(r"\bnan\b", text, re.IGNORECASE)
    assert all(repr(value)[:10] in summary.as_csv() for value in res.params)


@on(YES)
def test_wald_and_likelihood_ratio_tests_agree(cell):
    res, (long, surv) = fitted(cell)
    hypothesis = f"cause1.x1 = {res.params['cause1.x1'] - 0.1}"
    assert_allclose(res.t_test(hypothesis).tvalue, 0.1 / res.bse["cause1.x1"])
    assert res.wald_test_terms().table.notna().all(axis=None)

    as_offset = SURVIVAL[0].replace("x1", f"offset({res.params['cause1.x1'] - 0.1} * x1)")
    formulas = arguments(cell) | {"surv_formula": [as_offset, SURVIVAL[1]]}
    smaller = jm.JointModel.from_formula(**formulas, data=long, surv_data=surv)
    ratio = res.lr_test(smaller.fit(start_params=res.params.drop("cause1.x1")))
    assert ratio.df == 1
    assert_allclose(ratio.statistic, observed(cell).wald_test(hypothesis).statistic, rtol=0.05)


@cache
def observed(cell):
    return fitted(cell)[0]


def assert_like_observed(other, cell, typical):
    ratios = np.abs(np.log((other.bse / observed(cell).bse).to_numpy()))
    assert 0 < np.median(ratios) < np.log(typical)
    assert ratios.max() < np.log(2 * typical)


@on(YES)
def test_the_outer_product_and_the_sandwich(cell):
    res, _ = fitted(cell)
    robust, bread = res.with_cov("robust"), observed(cell).cov_params()
    assert (res.cov_type, robust.cov_type) == ("observed", "robust")
    assert np.linalg.eigvalsh(bread).min() > 0
    assert_like_observed(res.with_cov("opg"), cell, 1.3 if is_thin(cell) else 1.2)
    assert_like_observed(robust, cell, 1.2)


@on(each_row_and_column(0))
def test_the_bootstrap(cell):
    with pytest.warns(jm.JointModelWarning, match="With 10 refits"):
        resampled = fitted(cell)[0].with_cov("bootstrap", n_boot=10, seed=1)
    assert_like_observed(resampled, cell, 1.4)


@on(YES)
def test_residuals(cell):
    res, (long, surv) = fitted(cell)
    measured, effects = long[responses(res)].squeeze(), res.random_effects.loc[long.id]
    assert_allclose(res.fittedvalues + res.resid, measured)
    own = effects.iloc[:, 0].to_numpy() + effects.iloc[:, 1].to_numpy() * long.t
    assert_allclose(pd.DataFrame(res.residuals("marginal") - res.resid).iloc[:, 0], own)
    assert_allclose(res.residuals("subject", standardize=True).std(), 0.87, atol=0.08)

    status = surv.groupby("id").status.last()
    martingale = res.residuals("martingale")
    events = np.column_stack([status == 1, status == 2])
    assert_allclose(martingale + res.residuals("cox-snell"), events, atol=1e-12)
    assert_allclose(np.sign(res.residuals("deviance")), np.sign(martingale))
    # Each of these sums is a score, and so 0 at the maximum.
    assert_allclose(martingale.groupby(surv.groupby("id").stratum.last()).sum(), 0, atol=0.02)
    schoenfeld = res.residuals("schoenfeld").drop(columns="time").groupby("cause")
    assert schoenfeld.size().to_dict() == res.n_events
    assert_allclose(schoenfeld.sum(), 0, atol=0.05)


@on(YES)
def test_predictions(cell):
    res, sim = fitted(cell)
    error = 0.01 if cell.features == COSTLY else 2e-3
    assert_allclose(res.predict_random_effects(*sim), res.random_effects, atol=error)
    visits, rows = patient(sim)
    # A dense grid is too slow in four dimensions.
    if len(res.cov_re) < 4:
        direct = Subject(res, visits, rows, LANDMARK, points=17)
        risk = res.predict_risk(visits, rows, landmark=LANDMARK, times=[2, HORIZON])
        assert_allclose(risk[["survival", "cif1", "cif2"]], direct.risks([2, HORIZON]), atol=1e-3)
    means = res.predict_marker(*sim, alpha=None)["mean"].to_numpy()[: len(sim[0])]
    assert_allclose(means, pd.DataFrame(res.fittedvalues).iloc[:, 0], atol=5e-3)


@on(YES)
def test_a_saved_fit_reports_and_predicts_the_same(cell, tmp_path):
    res, sim = fitted(cell)
    res.save(tmp_path / "fit.json")
    loaded = jm.load(tmp_path / "fit.json")
    assert loaded.summary().as_csv() == res.summary().as_csv()
    assert_frame_equal(loaded.baseline_hazard, res.baseline_hazard)
    asked = {"landmark": LANDMARK, "times": HORIZON}
    risk = loaded.predict_risk(*patient(sim), **asked)
    assert_frame_equal(risk, res.predict_risk(*patient(sim), **asked))


@on(each_row_and_column(14))
def test_intervals_of_predictions(cell):
    res, sim = fitted(cell)
    risk = res.predict_risk(*patient(sim), landmark=LANDMARK, times=HORIZON, alpha=0.05, seed=1)
    assert 0 < risk.cif1_lower[0] < risk.cif1[0] < risk.cif1_upper[0] < 1


@on(YES)
def test_accuracy(cell):
    res, (long, surv) = fitted(cell)
    table = res.accuracy(landmark=LANDMARK, times=HORIZON).query("group == 0")
    scores = table.pivot_table("estimate", "cause", "measure")
    ids = at_risk(surv)
    known = surv[surv.entry <= LANDMARK]  # predict_risk would follow the later rows
    tables = long[long.id.isin(ids)], known[known.id.isin(ids)]
    risk = res.predict_risk(*tables, landmark=LANDMARK, times=HORIZON)
    assert (table.n == len(ids)).all()
    assert_allclose(scores.predicted, risk[["cif1", "cif2"]].mean(), atol=1e-4)
    assert_allclose(scores.predicted, scores.observed, atol=0.06)
    assert scores.auc.mean() > 0.6


@on(each_row_and_column(3))
def test_cross_validation(cell):
    res, _ = fitted(cell)
    own, held_out = (
        res.accuracy(landmark=LANDMARK, times=HORIZON, **options).query("measure == 'brier'")
        for options in ({}, {"cv": 3, "seed": 1})
    )
    assert list(held_out.n) == list(own.n)
    assert 1 < held_out.estimate.sum() / own.estimate.sum() < 1.3


@on(each_row_and_column(6))
def test_plots_of_the_fit(cell, figures):
    res, _ = fitted(cell)
    standardised = pd.DataFrame(res.residuals("subject", standardize=True))
    assert is_drawn(res.plot_diagnostics(), standardised.dropna().head())
    assert is_drawn(res.plot_forest(), res.hazard_ratios().hazard_ratio.filter(like="cause"))
    assert len(res.plot_trajectories().axes) == 3 * len(responses(res))


@on(each_row_and_column(12))
def test_plots_of_predictions(cell, figures):
    res, sim = fitted(cell)
    asked = {"landmark": LANDMARK, "times": HORIZON}
    risk = res.predict_risk(*patient(sim), **asked)[["cif1", "cif2"]]
    assert is_drawn(res.plot_prediction(*patient(sim), **asked, alpha=None), risk)
    groups = res.accuracy(**asked).query("group > 0 and measure == 'predicted'")
    assert is_drawn(res.plot_calibration(**asked), groups.estimate)


@on(each_row_and_column(9))
@pytest.mark.parametrize("method", ["pseudo-adaptive", "standard"])
def test_the_papers_rules(cell, method):
    res, (long, surv) = fitted(cell)
    if "variance model" in cell.features:
        with pytest.raises(jm.JointModelError, match=f"{method}.*variance_formula"):
            res.model.fit(method=method)
        return
    if method == "standard":  # late visits make the posteriors too narrow for it, as it would warn
        early = long[long.t < 2]
        res = jm.JointModel.from_formula(**arguments(cell), data=early, surv_data=surv).fit()
    other = res.model.fit(method=method, start_params=res.params)
    assert_allclose((other.params - res.params) / res.bse, 0, atol=0.2)
