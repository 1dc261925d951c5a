"""formulaic's transforms, contrasts and Formula objects give what formulaic gives."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic import Formula, transforms
from numpy.testing import assert_allclose, assert_array_equal

import jmstats as jm
from jmstats.formula import Design, Scope, as_text
from tests.distributed.splitting import surveyed

SCOPE = Scope(None)
RNG = np.random.default_rng(4)
FRAME = pd.DataFrame({"x": RNG.gamma(3, size=60).round(1), "g": RNG.choice(list("abcd"), 60)})
NEW = pd.DataFrame({"x": [-1.0, 0.7, 2.5, 30.0], "g": list("dabb")})
TERMS = [
    "0 + cr(x, df=4)",
    "0 + cs(x, knots=[2, 4], lower_bound=0, upper_bound=12)",
    "0 + cc(x, df=4)",
    "cr(x, df=3, constraints='center')",
    "cc(x, 3, lower_bound=0, upper_bound=5, constraints='center')",
    "cr(x, df=3, upper_bound=5, constraints='center', extrapolation='clip')",
    "cr(x, df=3, upper_bound=5, extrapolation='zero')",
    "bs(x, df=5, lower_bound=0, upper_bound=12, extrapolation='extend')",
    "bs(x, df=4, upper_bound=5, extrapolation='clip')",
    "standardize(x) + standardize(x, center=False, ddof=1) + standardize(x, rescale=False)",
    "scale(x, ddof=0) + exp2(x)",
    "C(g, Diff)",
    "C(g, contr.diff(backward=False))",
    "C(g, Helmert(reverse=False, scale=True))",
    "C(g, contr.helmert(True, True))",
]


def reloaded(design):
    return Design.from_dict(json.loads(json.dumps(design.to_dict(), allow_nan=False)))


@pytest.mark.parametrize("rhs", TERMS)
def test_columns_are_formulaics_on_fitted_new_and_split_rows(rhs):
    theirs = formulaic.model_matrix(rhs, FRAME)
    design, matrix = Design.fit(rhs, FRAME, SCOPE)
    assert_allclose(matrix.T, theirs, atol=1e-12)
    assert [n.partition("[")[2][-4:] for n in design.labels if "C(" in n] == [
        n.partition("[")[2][-4:] for n in theirs.columns if "C(" in n
    ]
    new = reloaded(design).matrix(NEW, Scope(None, trusted=False))
    assert_allclose(new.T, theirs.model_spec.get_model_matrix(NEW), atol=1e-10)

    parts = [FRAME[a:b].reset_index(drop=True) for a, b in ((0, 0), (0, 3), (3, 60))]
    assert_allclose(surveyed(rhs, parts).matrix(FRAME, SCOPE), matrix, atol=1e-12)


@pytest.mark.parametrize("rhs", [rhs for rhs in TERMS if "(x" in rhs])
def test_a_missing_value_spoils_only_its_row(rhs):
    _, matrix = Design.fit(rhs, FRAME.reindex(range(61)), SCOPE)
    assert_allclose(matrix[:, :60], Design.fit(rhs, FRAME, SCOPE)[1], atol=1e-12)
    assert np.isnan(matrix[-1, 60])


@pytest.mark.parametrize("spline", ["cr(x, df=4)", "cc(x, df=4)", "cr(x, df=2)"])
def test_an_intercept_replaces_the_first_column_of_a_full_basis(spline):
    full = Design.fit(f"0 + {spline}", FRAME, SCOPE)[1]
    assert_allclose(full.sum(axis=0), 1)
    design, matrix = Design.fit(spline, FRAME, SCOPE)
    assert design.labels[:2] == ("Intercept", f"{spline}[2]")
    assert_array_equal(reloaded(design).matrix(FRAME, SCOPE)[1:], full[1:])
    assert_array_equal(Design.fit(spline, FRAME, SCOPE, intercept=False)[1], full[1:])
    crossed = Design.fit(f"{spline} * I(g == 'c')", FRAME, SCOPE)[1]
    assert len(crossed) == np.linalg.matrix_rank(crossed) == 2 * len(matrix)


def test_the_knots_are_known_to_the_associations():
    design, _ = Design.fit("cr(x / 2, knots=[1, 2], lower_bound=0, upper_bound=6)", FRAME, SCOPE)
    assert design.knots("x") == (0, 2, 4, 12)
    design, _ = Design.fit("pmax(standardize(x), 1)", FRAME, SCOPE)
    assert_allclose(design.knots("x"), [FRAME.x.mean() + FRAME.x.std(ddof=0)])


def test_hashed_gives_formulaics_buckets():
    frame = pd.DataFrame({"g": [*"abcdefgh", None]})
    design, matrix = Design.fit("0 + hashed(g, levels=3)", frame, SCOPE)
    assert_array_equal(
        matrix[:, :8].T, formulaic.model_matrix("0 + hashed(g, levels=3)", frame[:8])
    )
    assert np.isnan(matrix[:, 8]).all()
    assert_array_equal(reloaded(design).matrix(frame[5:7], SCOPE), matrix[:, 5:7])


def test_every_transform_of_formulaic_is_taken_or_refused_by_name():
    codings = {"contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"}
    refused = {"lag": "groupby", "exp10": r"10\^x"}
    for name in transforms.TRANSFORMS.keys() - codings - {"np", "Q"} - refused.keys():
        assert SCOPE.function(name) is not None
    for name, advice in refused.items():
        with pytest.raises(jm.JointModelError, match=f"`{name}`.*{advice}"):
            Design.fit(f"{name}(x)", FRAME, Scope({"lag": transforms.lag}))


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        ("cr(x)", "either `df` or `knots`"),
        ("cr(x, df=1)", "at least 2"),
        ("cr(x, df=100)", "distinct values. Lower `df`"),
        ("cr(x, knots=99)", "between the bounds"),
        ("cr(x, 3, constraints=c(1, 2, 3))", "must be 'center'"),
        ("cr(x, 3, upper_bound=4, extrapolation='raise')", "beyond the bounds"),
        ("cc(x, 3, lower_bound=99)", "lower bound below"),
        ("cr(g, 3)", "is text"),
        ("C(g, Diff(scale=True))", "takes only backward"),
        ("C(g, contr.custom([1, 2]))", "not supported"),
    ],
)
def test_refusals(rhs, message):
    with pytest.raises(jm.JointModelError, match=message):
        Design.fit(rhs, FRAME, SCOPE)


@transforms.stateful_transform
def ranged(x, _state=None):
    low, high = _state.setdefault("ends", np.array([x.min(), x.max()]))
    return (x - low) / (high - low)


def test_imported_and_home_made_transforms_keep_their_state():
    context = {**transforms.TRANSFORMS, "natural": transforms.natural_cubic_spline, "f": ranged}
    rhs = (
        "center(x) + f(x) + natural(x, df=3, constraints='center') + cc(x, 3, constraints='center')"
    )
    theirs = formulaic.model_matrix(rhs, FRAME, context=context).model_spec
    design, _ = Design.fit(rhs, FRAME, Scope(context))
    new = reloaded(design).matrix(NEW, Scope(context))
    assert_allclose(new.T, theirs.get_model_matrix(NEW, context=context), atol=1e-10)
    with pytest.raises(jm.JointModelError, match="each partition of a Dask frame"):
        surveyed("f(x)", [FRAME, FRAME], context)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("y ~ a * b - 1", "y ~ 0 + a + b + a:b"),
        (
            "log(`a b`) ~ {x + 1} + `c d` + alk.phos + NA",
            "log(`a b`) ~ I(x + 1) + `c d` + alk.phos + `NA`",
        ),
        ("Surv(t, d == 2) ~ 1", "Surv(t, d == 2) ~ 1"),
        ("~ 1 | id", "~ 1 | id"),
        ("~ 0 + t | id", "~ 0 + t | id"),
        ("t", "~ t"),
    ],
)
def test_a_formula_object_is_written_out(given, text):
    assert as_text(Formula(given)) == text


@pytest.mark.parametrize("given", [Formula("a + b ~ t"), Formula(mean="t", spread="t")])
def test_a_formula_object_of_several_parts_is_refused(given):
    with pytest.raises(jm.JointModelError, match="one for each marker"):
        as_text(given)


def test_formula_objects_serve_for_all_four_formulas(pbc):
    texts = {
        "long_formula": "logbili ~ year",
        "surv_formula": "Surv(years, death) ~ age + strata(sex)",
        "random": "~ 1 | id",
        "variance_formula": "~ year",
    }
    objects = {name: Formula(text) for name, text in texts.items()}
    ours, theirs = (
        jm.JointModel.from_formula(**given, data=pbc[0], surv_data=pbc[1], time="year")
        for given in (texts, objects)
    )
    assert theirs._spec.to_dict() == ours._spec.to_dict()


def test_a_fit_with_cr_is_the_fit_with_the_same_ns_and_predicts_alike_once_saved(pbc, tmp_path):
    long, surv = pbc
    knot = np.median(long.year.unique())
    fits = [
        jm.JointModel.from_formula(
            f"logbili ~ {spline}",
            f"Surv(years, death) ~ {scaled}(age)",
            "~ 1 | id",
            long,
            surv,
            time="year",
            association="value",
        ).fit(cov_type="opg")
        for spline, scaled in (("cr(year, df=3)", "standardize"), (f"ns(year, knots={knot})", "I"))
    ]
    assert_allclose(fits[0].llf, fits[1].llf, atol=1e-4)
    fits[0].save(tmp_path / "fit.jm")
    patient = long[long.id == 2], surv[surv.id == 2]
    saved, right = (
        fit.predict_risk(*patient, landmark=5, times=[8]).select_dtypes(float)
        for fit in (jm.load(tmp_path / "fit.jm"), fits[1])
    )
    assert_allclose(saved, right, atol=1e-3)
