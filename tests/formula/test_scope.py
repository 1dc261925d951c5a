"""The caller's names: lookup, snapshots, saving, and formulas that come from a file."""

import copy
import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.errors import JointModelError
from jmstats.formula import Design, Scope


@pytest.fixture
def frame():
    return pd.DataFrame({"t": [1.0, 2, 4, 5, 7, 9], "age": [50.0, 61, 47, 44, 70, 58]})


def column(rhs, frame, context=None, trusted=True):
    return Design.fit(rhs, frame, Scope(context, trusted))[1][1]


def fitted(rhs, frame, context):
    scope = Scope(context)
    design, matrix = Design.fit(rhs, frame, scope)
    return design, matrix, scope.narrowed([rhs])


def test_order_of_lookup(frame):
    assert_array_equal(column("I(t * k)", frame, {"t": 100, "k": 2}), frame.t * 2)
    assert_array_equal(column("log(t)", frame, {"log": lambda x: -x}), -frame.t)
    assert_array_equal(column("log(t * log)", frame, {"log": 2}), np.log(2 * frame.t))
    assert_array_equal(column("I(t * cfg.k)", frame, {"cfg": SimpleNamespace(k=3)}), frame.t * 3)


@pytest.mark.parametrize("module", [math, np])
def test_star_imports_leave_rs_meaning(frame, module):
    rhs = "log(t, 2) + sqrt(age) + poly(t, 2) + I(t / var(t)) + I(t - mean(t))"
    design, matrix, scope = fitted(rhs, frame, dict(vars(module)))
    assert_array_equal(matrix, Design.fit(rhs, frame, Scope(None))[1])
    assert_array_equal(design.matrix(frame.head(2), scope), matrix[:, :2])
    assert scope.to_dict()["functions"] == []


def test_functions_of_single_values(frame):
    assert_allclose(
        column("math.lgamma(t)", frame, {"math": math}), list(map(math.lgamma, frame.t))
    )
    with pytest.raises(JointModelError, match="whole columns"):
        column("f(t)", frame, {"f": lambda x: 1 if x > 2 else 0})


def test_functions_may_return_text_or_several_columns(frame):
    context = {"band": lambda x: np.where(x > 4, "hi", "lo"), "two": lambda x: np.c_[x, x**2]}
    design, _, _ = fitted("band(t) + two(age)", frame, context)
    assert design.labels[1:] == ("band(t)[T.lo]", "two(age)[0]", "two(age)[1]")


def test_a_function_cannot_change_the_table(frame):
    def doubled(x):
        x *= 2
        return x

    before = frame.copy()
    assert_array_equal(column("f(t)", frame, {"f": doubled}), before.t * 2)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("function", [lambda x: x - x.mean(), np.cumsum, lambda x: x / x.max()])
def test_a_function_of_all_rows_is_refused_on_new_data(frame, function):
    design, matrix, scope = fitted("f(t)", frame, {"f": function})
    assert_array_equal(design.matrix(frame, scope), matrix)
    with pytest.raises(JointModelError, match="depends on the other rows"):
        design.matrix(frame.head(3), scope)


def test_the_callers_summary_is_remembered(frame):
    design, matrix, scope = fitted("I(t - mid(t))", frame, {"mid": lambda x: x.median()})
    assert_array_equal(design.matrix(frame.head(2), scope), matrix[:, :2])


@pytest.mark.parametrize("stray", [5, [1, 2], pd.DataFrame({"a": [1]}), math, len])
def test_a_stray_variable_does_not_hide_a_misspelling(frame, stray):
    with pytest.raises(JointModelError, match="Did you mean 'age'"):
        column("Age", frame, {"Age": stray})


def test_a_name_keeps_its_source(frame):
    design, matrix, scope = fitted("I(age > limit)", frame, {"limit": 55, "age": frame.age})
    assert_array_equal(design.matrix(frame.assign(limit=0), scope), matrix)
    with pytest.raises(JointModelError, match="no column `age`"):
        design.matrix(frame[["t"]], scope)


def test_a_vector_with_a_value_a_row(frame):
    weight = np.arange(6.0)
    design, matrix, scope = fitted("weight", frame, {"weight": weight})
    assert_array_equal(design.restricted(frame, scope, weight > 1)[1], matrix[:, 2:])
    assert_array_equal(design.matrix(frame.assign(weight=weight), scope), matrix)
    with pytest.raises(JointModelError, match="no column `weight`"):
        design.matrix(frame, scope)


def test_narrowing_takes_a_snapshot(frame):
    context = {"k": [2, 5], "np": np, "unrelated": (i for i in ())}
    design, matrix, scope = fitted("ns(t, knots = k) + np.sinc(age / 7)", frame, context)
    context["k"][0] = 3
    for kept in (scope, copy.deepcopy(scope), pickle.loads(pickle.dumps(scope))):
        assert_array_equal(design.matrix(frame, kept), matrix)
    assert pickle.loads(pickle.dumps(Scope({"np": np}))).function("np.sinc") is np.sinc


def test_only_small_constants_are_saved(frame):
    context = {
        "edges": np.array([0, 0.1 + 4.2, np.inf]),
        "age": [1.0, 2.0],
        "weight": np.arange(6.0),
        "others": [40.0, 50.0, 65.0],
        "log": np.cbrt,
        "np": np,
    }
    rhs = "cut(t, edges) + I(age - mean(others)) + weight + log(t) + np.exp(t)"
    design, matrix, scope = fitted(rhs, frame, context)
    saved = json.loads(json.dumps(scope.to_dict(), allow_nan=False))
    assert (list(saved["constants"]), saved["functions"], saved["objects"]) == (
        ["edges"],
        ["log"],
        [],
    )

    new = frame.assign(weight=context["weight"])
    loaded = Scope.from_dict(saved, {"log": np.cbrt, "edges": [0, 1], "cut": print})
    assert_array_equal(design.matrix(new, loaded), matrix)
    # The package's log() must not stand in for the caller's, even after saving again.
    bare = Scope.from_dict(Scope.from_dict(saved).to_dict())
    with pytest.raises(JointModelError, match="context=.'log'"):
        design.matrix(new, bare)


@pytest.mark.parametrize(
    "rhs",
    [
        "__import__('os')",
        "eval('1')",
        "open('absent')",
        "np.load('absent')",
        "np.ctypeslib.as_array(t)",
        "tools.record(t)",
        "record.__call__(t)",
        "I(t * tools.k)",
        "I(t * record.__name__)",
        "t.to_csv('absent')",
        "I(t).sum()",
        "I([x for x in t])",
    ],
)
def test_a_formula_from_a_file_reaches_nothing_else(frame, rhs):
    calls = []
    context = {"np": np, "record": calls.append, "tools": SimpleNamespace(record=calls.append, k=2)}
    with pytest.raises(JointModelError, match=r"not known|not a column|Cannot read"):
        column(rhs, frame, context, trusted=False)
    assert not calls


def test_a_formula_from_a_file_may_use_what_it_was_given(frame):
    values = column("f(np.log(t))", frame, {"f": np.negative}, trusted=False)
    assert_array_equal(values, -np.log(frame.t))


def test_a_constant_from_a_function_needs_no_function_later(frame):
    design, matrix, scope = fitted("ns(t, knots = np.linspace(3, 6, 2))", frame, {"np": np})
    assert_array_equal(design.matrix(frame, Scope.from_dict(scope.to_dict())), matrix)
