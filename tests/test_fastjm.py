"""The one-call fits, with the arguments and options of FastJM 1.6 and 1.7."""

import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jmstats as jm

MARKER, MARKERS = "logbili ~ year", ["logbili ~ year", "albumin ~ year + sex"]
HAZARD, SLOPE, LEVEL = "Surv(years, status) ~ age + sex", "~ year | id", "~ 1 | id"


@pytest.fixture(scope="module")
def calls(pbc):
    """Each wrapper with its arguments in the manual's order, and the model it stands for."""
    long, surv = pbc
    build = jm.JointModel.from_formula
    return {
        "jmcs": (
            lambda *a, **k: jm.jmcs(long, surv, MARKER, SLOPE, HAZARD, *a, **k),
            build(MARKER, HAZARD, SLOPE, long, surv),
        ),
        "mvjmcs": (
            lambda *a, **k: jm.mvjmcs(long, surv, MARKERS, [SLOPE, LEVEL], HAZARD, *a, **k),
            build(MARKERS, HAZARD, [SLOPE, LEVEL], long, surv),
        ),
        "jmmlsm": (
            lambda *a, **k: jm.jmmlsm(surv, long, MARKER, HAZARD, "~ year", LEVEL, *a, **k),
            build(MARKER, HAZARD, LEVEL, long, surv, variance_formula="~ year"),
        ),
    }


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [
        ("jmcs", {}, {}),
        ("mvjmcs", {}, {}),
        ("jmmlsm", {}, {}),
        (
            "jmcs",
            {"quadpoint": None, "maxiter": 10000, "verbose": False, "initial.para": None}
            | {"tol": 1e-4, "method": "pseudo-adaptive", "opt": "nlminb"},
            {"tol": 1e-4, "method": "pseudo-adaptive", "quadpoint": 6},
        ),
        ("jmcs", {"method": "standard", "quadpoint": 30}, {"method": "standard", "quadpoint": 30}),
        ("jmcs", {"REML": True, "print.para": False, "survinitial": False, "opt": "optim"}, {}),
        ("jmmlsm", {"method": "standard", "quadpoint": 20}, {}),
        ("mvjmcs", {"cpu.cores": 1.0, "initial.para": {}}, {}),
        ("jmcs", {"cov_type": "robust", "censor": 0}, {"cov_type": "robust"}),
        ("mvjmcs", {"tol": 0.005, "cpu.cores": 2, "opt": "optim"}, {"tol": 0.005}),
        ("mvjmcs", {"latAsso": "sre", "landmark": False, "s": None, "ytime": None}, {}),
        (
            "jmmlsm",
            {"epsilon": 0.1, "quadpoint": 6, "method": "adaptive", "initial.optimizer": "BFGS"},
            {"tol": 0.1, "quadpoint": 6},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too coarse for these data")
def test_options_mean_the_same_in_control_and_as_keywords(calls, name, theirs, ours):
    call, model = calls[name]
    expected = model.fit(**{"cov_type": "opg", **ours}).summary_frame()
    keywords = {key.replace(".", "_"): value for key, value in theirs.items()}
    assert_frame_equal(call(theirs).summary_frame(), expected)
    assert_frame_equal(call(**keywords).summary_frame(), expected)


@pytest.mark.parametrize("name", ["jmcs", "mvjmcs", "jmmlsm"])
def test_the_tight_tolerance_of_a_ported_script_is_reached(calls, name):
    assert calls[name][0]({"tol": 1e-7}).converged


@pytest.mark.filterwarnings("ignore:.*too coarse for these data")
def test_the_pseudo_adaptive_rule_is_fastjms(pbc):
    """FastJM 1.6.0 gave these with tol = 1e-7. Its six points leave it 0.34 SE from the maximum."""
    res = jm.jmcs(*pbc, "logbili ~ year + age + sex", SLOPE, HAZARD, method="pseudo-adaptive")
    beta = [0.61575469, 0.20895173, -0.0027561377, 0.13817091]
    nu = [0.89027923, 7.4103239, 1.3163468, 7.775613]
    names = res.params.filter(regex="^(long|assoc)").index
    assert_allclose((res.params[names] - (beta + nu)) / res.bse[names], 0, atol=0.002)
    assert res.llf == pytest.approx(-2390.6433, abs=0.001)


def test_maxiter_stops_the_fit(calls):
    with pytest.warns(jm.ConvergenceWarning, match="maxiter"):
        assert not calls["jmcs"][0]({"maxiter": 3}).converged


@pytest.mark.parametrize("option", ["verbose", "print.para"])
def test_verbose_shows_the_progress(calls, capsys, option):
    calls["jmcs"][0]({option: False})
    assert capsys.readouterr().err == ""
    calls["jmcs"][0]({option: True})
    assert "log-likelihood" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["jmcs", "mvjmcs", "jmmlsm"])
def test_initial_para_takes_the_fields_of_a_fastjm_fit(calls, name):
    call, model = calls[name]
    res = model.fit()

    def block(prefix):
        return res.params[res.params.index.str.startswith(prefix)].tolist()

    fields = {"beta": block("long."), "sigma": block("sigma2"), "Sig": res.cov_re.to_numpy()}
    for k in (1, 2):
        fields[f"gamma{k}"] = block(f"cause{k}.")
        fields[f"nu{k}" if name == "jmcs" else f"alpha{k}"] = block(f"assoc{k}.")
        if name == "jmmlsm":
            fields[f"vee{k}"] = fields[f"alpha{k}"].pop()
    if name == "mvjmcs":
        fields["beta"] = [block("logbili."), block("albumin.")]
    if name == "jmmlsm":
        fields["tau"] = block("scale.")
        del fields["sigma"]

    expected = model.fit(start_params=res.params).history["llf"]
    assert expected[0] != res.history["llf"][0]
    starts = [fields, res, res.params, res.params.to_dict()]
    starts.append(fields | {"H01": [[1.0, 1, 0.1]], "sebeta": [1, 1], "gamma3": None})
    if name == "mvjmcs":  # a list by cause of lists by marker, with or without names
        alpha = {key: [fields[key][:2], fields[key][2:]] for key in ("alpha1", "alpha2")}
        rest = {key: value for key, value in fields.items() if key not in alpha}
        starts += [rest | {"alpha": alpha}, rest | {"alpha": list(alpha.values())}]
    for start in starts:
        assert_allclose(call({"initial.para": start}).history["llf"], expected, rtol=1e-12)


def test_keywords_the_callers_variables_and_a_lone_marker(pbc):
    long, surv = pbc
    typical = 50  # noqa: F841
    given = {"ydata": long, "cdata": surv, "long_formula": MARKER, "random": LEVEL}
    given["surv_formula"] = "Surv(years, death) ~ I(age - typical)"
    one, listed = jm.jmcs(**given), jm.mvjmcs(**given)
    assert "assoc1.logbili.Intercept" in listed.params
    assert_allclose(listed.params, one.params)
    assert "cause1.I(age - typical)" in jm.jmmlsm(**given, variance_formula="~ 1").params
    value = jm.mvjmcs(**given, ytime="year", association="value")
    assert_series_equal(value.params, jm.mvjmcs(**given, time="year", association="value").params)


@pytest.mark.parametrize(
    ("name", "control", "message"),
    [
        ("jmcs", [("tol", 0.1)], "control must be a dict"),
        ("jmcs", {"quadpoints": 6}, "no option 'quadpoints'.*quadpoint"),
        ("jmcs", {"opt": "bfgs"}, "nlminb"),
        ("jmcs", {"tol": 0.1, "epsilon": 0.1}, "second time"),
        ("jmcs", {"method": "laplace"}, "pseudo-adaptive"),
        ("jmcs", {"initial.para": {"delta": 1}}, "'delta'"),
        ("jmcs", {"initial.para": {"beta": [1, 2, 3]}}, "3 values for 2 parameters"),
        ("jmcs", {"initial.para": {"beta": "ab"}}, "must hold numbers"),
        ("jmcs", {"initial.para": {"gamma3": [0, 0]}}, "gamma3.*this model has no"),
        ("jmcs", {"initial.para": {"vee1": [0, 0]}}, "vee1.*this model has no"),
        ("jmcs", {"initial.para": {"Sig": [[1, 0.1], [0, 1]]}}, "symmetric"),
        ("jmcs", {"initial.para": {"Sig": [[1, 2], [2, 1]]}}, "positive definite"),
        ("mvjmcs", {"latAsso": "present"}, "latAsso='present' is not offered"),
        ("mvjmcs", {"landmark": True}, "landmark=True is refused"),
        ("mvjmcs", {"s": 0}, "s=0 is refused"),
        ("mvjmcs", {"initial.para": {"alpha": [[1, 1], [1]]}}, "3 values for 6 parameters"),
        ("jmcs", {"long.formula": MARKER}, "second time"),
    ],
)
def test_what_is_not_mapped_is_refused_by_name(calls, name, control, message):
    with pytest.raises(jm.JointModelError, match=message):
        calls[name][0](control)


@pytest.mark.parametrize(
    ("name", "following", "ours"),
    [
        (
            "jmcs",
            (True, 30, 500, False, None, True, 0.1, "standard", "optim"),
            {"quadpoint": 30, "tol": 0.1, "method": "standard"},
        ),
        ("jmcs", (False,), {}),
        ("mvjmcs", (1e3, "optim", 0.2, False, None, 1), {"tol": 0.2}),
        (
            "jmmlsm",
            (1000, 0.3, 5, False, True, None, "adaptive", "nlminb", "BFGS"),
            {"tol": 0.3, "quadpoint": 5},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too coarse for these data")
def test_options_by_position_are_in_the_order_of_fastjm_1_6(calls, name, following, ours):
    call, model = calls[name]
    assert_series_equal(call(*following).params, model.fit(**ours).params, check_exact=True)
    with pytest.raises(jm.JointModelError, match="may be followed by .*maxiter"):
        call(*following, *[None] * 9)


def test_the_formulas_may_keep_their_dots(pbc, calls):
    dotted = {"long.formula": MARKER, "random": SLOPE, "surv.formula": HAZARD}
    assert_series_equal(jm.jmcs(*pbc, **dotted).params, calls["jmcs"][0]().params)
    with pytest.raises(jm.JointModelError, match="jmmlsm needs variance_formula"):
        jm.jmmlsm(*pbc[::-1], **dotted)


@pytest.mark.parametrize("columns", ["as loaded", "apart", "all in both"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_swapped_tables_are_named(pbc, columns, library):
    long, surv = pbc
    if columns == "apart":
        long, surv = long[["id", "year", "logbili"]], surv[["id", "years", "status", "age", "sex"]]
    elif columns == "all in both":
        surv = long.groupby("id").head(1)
    if library == "polars":
        long, surv = map(pytest.importorskip("polars").from_pandas, (long, surv))
    with pytest.raises(jm.JointModelError, match="swapped.*cdata comes first"):
        jm.jmmlsm(long, surv, MARKER, HAZARD, "~ year", LEVEL)
    with pytest.raises(jm.JointModelError, match="swapped.*ydata comes first"):
        jm.jmcs(surv, long, MARKER, SLOPE, HAZARD)
    with pytest.raises(jm.JointModelError, match="no column 'yeer'"):
        jm.jmcs(long, surv, "logbili ~ yeer", SLOPE, HAZARD)
