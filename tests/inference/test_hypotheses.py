"""Reading hypotheses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmstats import JointModelError
from jmstats.inference.hypotheses import read_hypothesis

NAMES = ["a", "b", "c"]
AWKWARD = [
    "long.year",
    "long.year2",
    "long.year:sex[T.m]",
    "long.g[T.5% - 10%, or = more]",
    "long.I(year - 1)",
    "long.ns(year, df = 3)[1]",
    "(a + b).year",
    "2nd.year",
    "cov(Intercept,year)",
    "sigma2",
    "sigma2.Y1",
]


@pytest.mark.parametrize(
    ("hypothesis", "rows"),
    [
        ("a", [[1, 0, 0, 0]]),
        ("a=b", [[1, -1, 0, 0]]),
        ("a == −1.5e-1", [[1, 0, 0, -0.15]]),
        ("2*a - b/4 + 1 = c * 3 - .5", [[2, -0.25, -3, -1.5]]),
        ("-(a + b) / 2 = -(-c)", [[-0.5, -0.5, -1, 0]]),
        ("a - b - c", [[1, -1, -1, 0]]),
        ("a = b = 2", [[1, -1, 0, 0], [0, 1, 0, 2]]),
        ("a = 1,\n c", [[1, 0, 0, 1], [0, 0, 1, 0]]),
        (["a = 1", "c"], [[1, 0, 0, 1], [0, 0, 1, 0]]),
        (("a = 1", "c"), [[1, 0, 0, 1], [0, 0, 1, 0]]),
        (pd.Index(["b"]), [[0, 1, 0, 0]]),
        ({"c": 2, "a": 0}, [[0, 0, 1, 2], [1, 0, 0, 0]]),
        ([1, 0, -1], [[1, 0, -1, 0]]),
        (([1, 0, -1], 3), [[1, 0, -1, 3]]),
        ((np.eye(3)[:2], [[4], [5]]), [[1, 0, 0, 4], [0, 1, 0, 5]]),
        (pd.Series({"c": 1, "b": 2, "a": 3}), [[3, 2, 1, 0]]),
        (pd.DataFrame({"c": [1, 0], "a": [0, 2]}), [[0, 0, 1, 0], [2, 0, 0, 0]]),
    ],
)
def test_every_form(hypothesis, rows):
    read = read_hypothesis(hypothesis, NAMES)
    np.testing.assert_array_equal(np.column_stack([read.matrix, read.constants]), rows)


@pytest.mark.parametrize("name", AWKWARD)
def test_names_are_taken_as_printed(name):
    read = read_hypothesis(f"{name}=1,2*({name})-{name}", AWKWARD)
    np.testing.assert_array_equal(read.matrix, np.eye(len(AWKWARD))[[AWKWARD.index(name)] * 2])


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-3, 3), min_size=12, max_size=12).filter(lambda row: any(row[:-1])))
def test_a_label_reads_back_as_its_row(row):
    label = read_hypothesis((row[:-1], row[-1]), AWKWARD).labels[0]
    again = read_hypothesis(label, AWKWARD)
    assert [*again.matrix[0], *again.constants] == row


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("long.year3 = 0", "no parameter 'long.year3'. Did you mean"),
        ("year = 0", "Did you mean 'long.year'"),
        ("cov(Intercept, year)", r"Did you mean 'cov\(Intercept,year\)'"),
        ("long.year:age", "no parameter 'long.year:age'"),
        ("long.year * sigma2", "not linear"),
        ("1 / sigma2", "not linear"),
        ("sigma2 / 0", "divides by zero"),
        ("sigma2 >= 0", "only equalities"),
        ("2 sigma2", "operator or a comma is missing"),
        ("sigma2 =", "missing before the end"),
        ("(sigma2", r"'\)' is missing"),
        ("", "missing before the end"),
        ("sigma2 = sigma2", "involves no parameter"),
        ("sigma2 = 1e999", "too large"),
        ({}, "empty"),
        ([1, 0], "11 columns"),
        ((np.eye(11), [1, 2]), "11 restrictions but 2 constants"),
        (np.full(11, np.nan), "missing or infinite"),
        (["sigma2", 1], "A hypothesis is text"),
    ],
)
def test_mistakes_are_named(hypothesis, message):
    with pytest.raises(JointModelError, match=message):
        read_hypothesis(hypothesis, AWKWARD)
