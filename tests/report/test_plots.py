"""The figures hold the fit's numbers and the user's words, and leave matplotlib as it was."""

import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.text import Text
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.prediction.cohort_incidence import cohort_incidence
from tests.prediction import event_models

LABELS = {0: "alive", 1: "_graft", 2: r"$\lost$"}
MODELS = {
    "markers": {"markers": 2, "causes": 1},
    "variance": {"variance_model": True, "random_effects": 1},
    "late entry, start-stop, strata": {"max_entry": 2, "time_varying": True, "strata": 2},
    "value": {"association": "value", "causes": 1},
    "apart": {"association": None, "causes": 3},
}
PANELS = {
    "diagnostics": 3,
    "trajectories": 3,
    "prediction": 2,
    "forest": 1,
    "calibration": 2,
    "roc": 2,
    "baseline": 2,
    "incidence": 2,
    "schoenfeld": 6,
    "random_effects": 3,
    "effects": 1,
    "predictive_check": 3,
}
PLOTS = list(PANELS)


@pytest.fixture(autouse=True)
def _figures():
    matplotlib.use("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def tables(pbc):
    long, surv = pbc
    odd = {"$a^$": surv.age, "status": surv.status.map(LABELS)}
    return long.assign(**{r"$\b$": long.logbili}), surv.assign(**odd)


@pytest.fixture(scope="module")
def res(tables):
    formulas = r"`$\b$` ~ year", "Surv(years, status) ~ `$a^$`", "~ year | id"
    return jm.JointModel.from_formula(*formulas, *tables, censor="alive").fit()


def draw(res, name, tables, subject=2, **options):
    if name == "prediction":
        own = (table[table.id == subject] for table in tables)
        return res.plot_prediction(*own, **({"landmark": 2, "times": [3, 4], "seed": 1} | options))
    if name in ("calibration", "roc"):
        options = {"landmark": 2, "times": 4} | options
    if name == "predictive_check":
        options = {"n_sim": 5, "seed": 1} | options
    return getattr(res, f"plot_{name}")(**options)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def fit(sim):
    long, surv = sim
    return jm.JointModel.from_formula(
        **sim.formulas | {"time": "t"}, data=long, surv_data=surv
    ).fit()


@pytest.mark.parametrize("name", PLOTS)
def test_names_are_plain_text_and_settings_stay(res, tables, name):
    before = dict(matplotlib.rcParams)
    figure = draw(res, name, tables)
    figure.canvas.draw()  # as mathtext, each of the names would raise here
    for label in [r"$\b$"] if name == "effects" else (LABELS[1], LABELS[2]):
        assert any(label in text for text in texts(figure))
    assert dict(matplotlib.rcParams) == before


@pytest.fixture(scope="module")
def wordy(pbc):
    long, surv = pbc
    marker = "log serum bilirubin at the scheduled visit, in mg per dl"
    causes = {
        0: "alive",
        1: "Liver transplant at any centre, from a living or a deceased donor",
        2: "Death from liver failure or its complications, as adjudicated by the committee",
    }
    tables = long.assign(**{marker: long.logbili}), surv.assign(status=surv.status.map(causes))
    formulas = f"`{marker}` ~ year", "Surv(years, status) ~ age", "~ year | id"
    return jm.JointModel.from_formula(*formulas, *tables, censor="alive").fit(), tables


@pytest.mark.parametrize("name", PLOTS)
def test_long_names_neither_collide_nor_squeeze_the_panels(wordy, name):
    figure = draw(wordy[0], name, wordy[1])
    figure.draw_without_rendering()
    names = [text for ax in figure.axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label)]
    boxes = [text.get_window_extent() for text in names if text.get_text()]
    for box in boxes:
        assert box.count_overlaps(boxes) == 1 and figure.bbox.count_contains(box.corners()) == 4
    assert min(ax.bbox.width for ax in figure.axes) > 2.2 * figure.dpi


@pytest.mark.parametrize(("name", "count"), PANELS.items())
def test_ax_takes_the_panels_or_is_shared_by_them(res, tables, name, count):
    figure, axes = plt.subplots(1, count, squeeze=False)
    assert draw(res, name, tables, ax=axes) is figure
    assert len(figure.axes) == count and all(ax.has_data() for ax in figure.axes)
    figure, (other, ax) = plt.subplots(2)
    assert draw(res, name, tables, ax=ax) is figure
    assert len(figure.axes) == 1 + count and ax.has_data() and not other.has_data()
    assert len(plt.get_fignums()) == 2


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_every_plot(model):
    long, surv = sim = jm.simulate(300, seed=4, **MODELS[model])
    res, subject = fit(sim), long.id[long.t < 1].iloc[0]
    for name in PLOTS:
        assert all(ax.has_data() for ax in draw(res, name, (long, surv), subject).axes)


def test_the_forest_shows_the_hazard_ratios(res):
    (ax,) = res.plot_forest(alpha=0.1).axes
    per = {"Intercept": "sd", "year": "sd"}
    ratios = res.hazard_ratios(alpha=0.1, per=per).iloc[[0, 2, 3, 1, 4, 5]]  # by cause
    assert_allclose(np.concatenate([ln.get_xdata() for ln in ax.lines[:2]]), ratios.hazard_ratio)
    limits = [segment[:, 0] for lines in ax.collections for segment in lines.get_segments()]
    assert_allclose(limits, ratios[["lower", "upper"]])
    assert ax.get_xscale() == "log" and "90%" in ax.get_xlabel()
    (ax,) = res.plot_forest(params="assoc2.year").axes
    assert [t.get_text() for t in ax.get_yticklabels()] == [
        res.causes[2],
        "Association: random slope (year), per SD",
    ]


@pytest.mark.filterwarnings("ignore::jmstats.JointModelWarning")
def test_an_infinite_coefficient_runs_off_the_forest(pbc):
    long, surv = pbc
    surv = surv.assign(safe=1 * ((surv.status == 0) & (surv.id % 3 == 0)))
    formulas = "logbili ~ year", "Surv(years, death) ~ age + safe", "~ 1 | id"
    (ax,) = jm.JointModel.from_formula(*formulas, long, surv).fit().plot_forest().axes
    assert ax.get_xlim()[0] > 0.5 and "<" in [line.get_marker() for line in ax.lines]


def test_the_forest_writes_a_ratio_that_no_float_holds(pbc):
    res = jm.JointModel.from_formula("logbili ~ day", "Surv(futime, death) ~ 1", "~ day | id", *pbc)
    res = res.fit()
    logs = [res.params["assoc1.day"], *res.conf_int().loc["assoc1.day"]]
    (ax,) = res.plot_forest(per={"day": 1}).axes
    written = ax.child_axes[0].get_yticklabels()[-1].get_text()
    assert written == "exp({:.5g}) (exp({:.5g}) to exp({:.5g}))".format(*logs)


def test_the_patient_plot_shows_the_predictions_and_no_later_visit(res, tables):
    marker, risk = draw(res, "prediction", tables).axes
    long, surv = (table[table.id == 2] for table in tables)
    path, visits = marker.lines[:2]
    assert_allclose(visits.get_xydata(), long.query("year <= 2")[["year", "logbili"]])
    expected = res.predict_marker(long, surv, landmark=2, times=path.get_xdata())
    assert_allclose(path.get_ydata(), expected["mean"])
    expected = res.predict_risk(long, surv, landmark=2, times=[3, 4])
    assert_allclose(risk.lines[1].get_ydata(), expected.cif1, atol=1e-4)
    assert_allclose(risk.lines[3].get_ydata(), expected.cif2, atol=1e-4)


def test_the_patient_plot_needs_no_visit_and_no_steady_covariate(pbc):
    formulas = "logbili ~ year + albumin", "Surv(years, status) ~ age", "~ year | id"
    res = jm.JointModel.from_formula(*formulas, *pbc).fit()
    long, surv = (table[table.id == 2] for table in pbc)
    marker, _ = res.plot_prediction(long, surv, landmark=5, alpha=None).axes
    assert_allclose(marker.lines[0].get_xdata(), long.year[long.year <= 5])
    figure = res.plot_prediction(None, surv, landmark=0, alpha=None)
    assert "Measured" not in texts(figure) and figure.axes[1].has_data()


def test_calibration_shows_the_risk_groups(res):
    table = res.accuracy(landmark=5, times=8, n_groups=4).query("group > 0 and cause == 2")
    ax = res.plot_calibration(landmark=5, times=8, n_groups=4).axes[1]
    assert_allclose(ax.lines[0].get_xydata(), table.estimate.to_numpy().reshape(4, 2))


@pytest.mark.filterwarnings("error")
def test_calibration_is_drawn_when_a_time_has_no_groups(res):
    with pytest.warns(jm.JointModelWarning, match="at time 20"):
        figure = res.plot_calibration(landmark=5, times=[8, 20])
    figure.canvas.draw()
    assert [len(line.get_xdata()) for line in figure.axes[0].lines[:2]] == [5, 0]


def test_diagnostics_show_the_residuals_and_the_mean_prediction(res, tables):
    scatter, quantiles, incidence = res.plot_diagnostics().axes
    residuals = res.residuals("subject", standardize=True)
    assert_allclose(scatter.collections[0].get_offsets(), np.c_[res.fittedvalues, residuals])
    assert_allclose(quantiles.collections[0].get_offsets()[:, 1], np.sort(residuals))
    time, fitted = incidence.lines[1].get_data()
    risks = res.predict_risk(None, tables[1], landmark=0, times=time)
    assert_allclose(fitted, risks.groupby("time").cif1.mean(), atol=1e-4)


@pytest.mark.parametrize("design", [{}, {"max_entry": 3, "time_varying": True, "strata": 2}])
def test_a_large_true_model_fits_its_incidence_and_draws_few_points(design):
    res = fit(jm.simulate(8000, seed=1, **design))
    curves = cohort_incidence(res._fit.study, res._fit.predictor())
    assert_allclose(curves.fitted, curves.observed(curves.time), atol=0.03)
    for figure in (res.plot_diagnostics(), res.plot_trajectories()):
        for ax in figure.axes:
            assert sum(len(line.get_xdata()) for line in ax.lines) < 3000
            assert sum(len(points.get_offsets()) for points in ax.collections) < 3000
    extremes = np.sort(res.residuals(standardize=True))[[0, -1]]
    drawn = plt.figure(plt.get_fignums()[0]).axes[1].collections[0].get_offsets()
    assert_allclose(drawn[[0, -1], 1], extremes)


@pytest.mark.parametrize(
    ("name", "ratio", "n_panels"),
    [
        ("odds apart", "Odds ratio", 1),
        ("interval", "Hazard ratio", 1),
        ("transformed weibull", "exp(coefficient) at ρ = 3", 1),
        ("recurrent apart", "Hazard ratio", 2),
        ("recurrent alone", "Hazard ratio", 1),
    ],
)
def test_other_event_models(name, ratio, n_panels):
    res, *tables = event_models.fitted(name)
    assert res.plot_forest().axes[0].get_xlabel() == f"{ratio} (95% confidence interval)"
    res.plot_trajectories(from_exit=True)
    for plot in ("baseline", "incidence", "predictive_check"):
        assert all(ax.has_data() for ax in draw(res, plot, tables).axes)
    subject = tables[1].id.iloc[0]
    panels = draw(res, "prediction", tables, subject, alpha=None).axes[1:]
    risks = res.predict_risk(*event_models.only([subject], *tables), landmark=2, times=4)
    assert_allclose([panel.lines[0].get_ydata()[-1] for panel in panels], risks.iloc[0, 4:], 1e-4)
    panels = res.plot_diagnostics().axes[2:]
    assert len(panels) == n_panels
    for panel in panels:
        (steps, observed), (times, fitted) = (line.get_data() for line in panel.lines)
        # The intervals end at whole years, and only there is their incidence known.
        years = np.arange(1, 5)
        observed = observed[np.searchsorted(steps, years, "right") - 1]
        assert_allclose(np.interp(years, times, fitted), observed, 0.1, 0.03)
    if name in ("interval", "recurrent alone"):
        with pytest.raises(jm.JointModelError, match="plot_calibration needs"):
            draw(res, "calibration", tables)
    else:
        assert len(draw(res, "calibration", tables).axes) == 1


def test_trajectories_are_split_by_outcome():
    long, surv = sim = jm.simulate(3000, seed=1, markers=2)
    res = fit(sim)
    axes = res.plot_trajectories(marker="y2").axes
    means = long.merge(surv[["id", "status"]]).groupby(["status", "t"]).y2.mean()
    for status, ax in enumerate(axes):
        assert f"{np.sum(surv.status == status):,} subjects" in ax.texts[0].get_text()
        assert_allclose(ax.lines[1].get_ydata(), means[status])
    for ax in res.plot_trajectories(from_exit=True).axes:
        assert np.nanmax(ax.lines[0].get_xdata()) <= 0


def test_a_loaded_fit_draws_what_needs_no_fitted_rows(res, tables, tmp_path):
    res.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    new = {"data": tables[0], "surv_data": tables[1]}
    plain = {"forest": {}, "baseline": {}, "effects": {"times": [0, 4]}}
    asked = plain | {"prediction": {"alpha": None}, "calibration": new, "roc": new}
    for name, options in asked.items():
        figures = [draw(each, name, tables, **options) for each in (loaded, res)]
        assert_allclose(*(figure.axes[-1].lines[0].get_xydata() for figure in figures))
    for name in PANELS.keys() - plain.keys() - {"prediction"}:
        with pytest.raises(jm.JointModelError, match="needs the patients' rows"):
            draw(loaded, name, tables)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("diagnostics", {"marker": "bili"}, "not among this model's markers"),
        ("trajectories", {"ax": "left"}, "must be a matplotlib Axes"),
        ("forest", {"params": ["long.year"]}, "has no hazard ratio"),
        ("baseline", {"kind": "hazard"}, "no hazard rate"),
        ("incidence", {"by": "nothing"}, "nothing"),
        ("effects", {"by": "age"}, "no covariate of a marker"),
        ("schoenfeld", {"params": "long.year"}, "no Schoenfeld residuals"),
        ("random_effects", {"effects": "slope"}, "no random effect"),
        ("predictive_check", {"n_sim": 10**6}, "n_sim"),
        ("forest", {"alpha": 95}, "between 0 and 1"),
        ("calibration", {"alpha": 95}, "between 0 and 1"),
        ("prediction", {"times": 1}, "nothing to draw"),
        ("prediction", {"times": [1, 4]}, "before the landmark"),
        ("prediction", {"landmark": 20, "times": None}, "the fitted data end at"),
    ],
)
def test_bad_requests_leave_no_figure(res, tables, name, options, message):
    with pytest.raises(jm.JointModelError, match=message):
        draw(res, name, tables, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", PLOTS)
def test_labels_replace_the_names(res, tables, name):
    labels = {r"$\b$": "Bilirubin", "_graft": "Graft", r"$\lost$": "Death", "$a^$": "Age"}
    shown = texts(draw(res, name, tables, labels=labels))
    assert any(label in text for text in shown for label in labels.values())
    assert not any(key in text for text in shown for key in labels)


def test_roc_shows_the_curves_and_their_areas(res):
    curve = res.roc(landmark=2, times=5).query("cause == 2")
    ax = res.plot_roc(landmark=2, times=5).axes[1]
    assert_allclose(ax.lines[0].get_xydata(), np.c_[1 - curve.specificity, curve.sensitivity])
    auc = res.accuracy(landmark=2, times=5).query("measure == 'auc'").estimate.iloc[1]
    assert f"AUC {auc:.2f}" in ax.get_legend().get_texts()[0].get_text()


def test_the_baseline_plot_shows_each_stratum_and_a_weibull_rate(pbc):
    formulas = "logbili ~ year", "Surv(years, death) ~ I(age - 50) + strata(sex)", "~ 1 | id"
    res = jm.JointModel.from_formula(*formulas, *pbc, baseline="weibull").fit()
    for kind in ("cumulative", "hazard"):
        (ax,) = res.plot_baseline(kind=kind).axes
        for line, stratum in zip(ax.lines, ("sex=f", "sex=m"), strict=True):
            table = res.predict_baseline(line.get_xdata()[:50])
            assert_allclose(line.get_ydata()[:50], table[kind][table.stratum == stratum])


def test_incidence_by_group_with_the_numbers_at_risk(res, tables):
    ax = res.plot_incidence(by="sex").axes[0]  # the causes are in the order of their labels
    men = tables[1][tables[1].sex == "m"].sort_values("years")
    counts = [text for text in ax.texts if text.get_text().isdigit()]
    for text in counts[len(counts) // 2 :]:
        assert int(text.get_text()) == (men.years >= text.xy[0]).sum()
    at_risk = np.arange(len(men), 0, -1)
    before = np.cumprod(np.r_[1, 1 - (men.status != "alive") / at_risk])[:-1]
    observed, fitted = ax.lines[2:]
    assert observed.get_ydata()[-1] == pytest.approx(
        before @ ((men.status == res.causes[1]) / at_risk)
    )
    risks = res.predict_risk(None, men, landmark=0, times=fitted.get_xdata())
    assert_allclose(fitted.get_ydata(), risks.groupby("time").cif1.mean(), atol=1e-4)
    assert len(res.plot_incidence(by="age").axes[0].lines) == 6


def test_schoenfeld_shows_the_residuals_and_the_test(res):
    (ax,) = res.plot_schoenfeld(params="assoc2.year").axes
    residuals = res.residuals("schoenfeld", standardize=True).query("cause == 2")
    assert_allclose(ax.collections[0].get_offsets(), residuals[["time", "assoc.year"]])
    assert f"{res.ph_test().table.pvalue['assoc2.year']:.3f}" in ax.texts[0].get_text()


def test_random_effects_are_the_empirical_bayes_estimates(res, tables):
    _, slopes, pair = res.plot_random_effects().axes
    assert_allclose(slopes.collections[0].get_offsets()[:, 1], np.sort(res.random_effects.year))
    censored = res.random_effects[(tables[1].status == "alive").to_numpy()]
    assert_allclose(pair.lines[0].get_xydata(), censored)


def test_effects_are_the_population_means(pbc):
    formulas = "logbili ~ year * sex + age", "Surv(years, death) ~ 1", "~ 1 | id"
    res = jm.JointModel.from_formula(*formulas, *pbc, time="year").fit()
    (ax,) = res.plot_effects(by="sex", at={"age": 60}, times=[0, 5]).axes
    men = np.array([[1, 0, 1, 60, 0], [1, 5, 1, 60, 5]])
    assert_allclose(ax.lines[1].get_ydata(), men @ res.fe_params)
    limits = res.t_test(np.pad(men, [(0, 0), (0, len(res.params) - 5)])).conf_int()
    assert_allclose(np.unique(ax.collections[1].get_paths()[0].vertices[:, 1]), np.unique(limits))
    assert "age = 60" in ax.texts[0].get_text()
    assert len(res.plot_effects(by="age").axes[0].lines) == 3


def test_the_predictive_check_holds_a_true_model_and_shows_up_a_wrong_one():
    def share_outside(res):
        ax = res.plot_predictive_check(seed=1, n_sim=60).axes[1]
        corners, (x, seen) = ax.collections[0].get_paths()[0].vertices, ax.lines[0].get_data()
        sides = [corners[corners[:, 0] == own, 1] for own in x]
        return np.mean(
            [not own.min() <= y <= own.max() for own, y in zip(sides, seen, strict=True)]
        )

    long, surv = sim = jm.simulate(400, seed=1, family="gamma", random_effects=1)
    normal = sim.formulas | {"family": "gaussian", "time": "t"}
    assert share_outside(fit(sim)) < 0.05
    assert (
        share_outside(jm.JointModel.from_formula(**normal, data=long, surv_data=surv).fit()) > 0.4
    )


def test_a_panel_that_draws_a_sample_says_so():
    res = fit(jm.simulate(6000, seed=1, causes=1))
    for figure in (
        res.plot_random_effects(),
        res.plot_schoenfeld(),
        res.plot_predictive_check(n_sim=2, seed=1),
    ):
        assert any("2,000 of" in " ".join(text.split()) for text in texts(figure))
    assert any("thin lines show 60" in " ".join(t.split()) for t in texts(res.plot_trajectories()))


def test_wrong_numbers_of_subjects_and_axes_are_refused(res, tables):
    with pytest.raises(jm.JointModelError, match="one subject, but the tables hold 312"):
        res.plot_prediction(*tables, landmark=2)
    with pytest.raises(jm.JointModelError, match="3 panels, but ax holds 2"):
        res.plot_diagnostics(ax=plt.subplots(2)[1])


@pytest.mark.parametrize("name", PLOTS)
def test_the_extra_is_named_when_matplotlib_is_absent(res, tables, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(jm.JointModelError, match="pip install matplotlib"):
            draw(res, name, tables)


def test_importing_the_package_does_not_import_matplotlib():
    check = "import sys, jmstats; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True, cwd=Path(__file__).parents[2])
