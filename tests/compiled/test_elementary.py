"""The vector exponential and logarithms against the C library's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats import compiled

EPSILON = np.finfo(float).eps
SIZE = 20_003  # enough for the kernel, and no multiple of its lanes


@pytest.fixture(autouse=True)
def with_kernels(use):
    use("numba")


def uniform(low, high):
    return np.random.default_rng(0).uniform(low, high, SIZE)


@pytest.mark.parametrize("largest", [1e-9, 1, 30, 700])
def test_exp_is_as_exact_as_its_argument(largest):
    x = uniform(-largest, largest)
    assert np.all(np.abs(compiled.exp(x) / np.exp(x) - 1) <= EPSILON * (4 + np.abs(x)))


@pytest.mark.parametrize("largest", [1e-9, 1, 700])
def test_log(largest):
    x = np.exp(uniform(-largest, largest))
    assert_allclose(compiled.log(x), np.log(x), rtol=4 * EPSILON)


@pytest.mark.parametrize("sign, high", [(1, 700), (-1, 0)])
def test_log1p(sign, high):
    x = sign * np.exp(uniform(-600, high))
    assert_allclose(compiled.log1p(x), np.log1p(x), rtol=4 * EPSILON)


@pytest.mark.parametrize(
    "name, values",
    [
        ("exp", [np.nan, np.inf, -np.inf, 710, 1e300, -746, -1e300, 0]),
        ("log", [np.nan, np.inf, -np.inf, 0, -0.0, -1, 1]),
        ("log1p", [np.nan, np.inf, -np.inf, -1, -2, 0]),
    ],
)
def test_what_is_not_finite_is_as_in_numpy(name, values):
    x = np.resize(values, SIZE)
    with np.errstate(all="ignore"):
        assert_array_equal(getattr(compiled, name)(x), getattr(np, name)(x))


@pytest.mark.parametrize("view", [np.transpose, np.flip, lambda x: x[:, ::2], lambda x: x[0, 0]])
def test_any_layout_serves_and_is_left_alone(view):
    x = uniform(-1, 1)[:20_000].reshape(100, 200)
    wanted = np.exp(view(x))
    assert_allclose(compiled.exp(view(x)), wanted, rtol=1e-14)
    assert_allclose(compiled.exp(view(x), overwrite=True), wanted, rtol=1e-14)
