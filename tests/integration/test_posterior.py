import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmstats.integration.posterior import Integrand, Loadings
from jmstats.integration.quadrature import Resolution


def by_dense_grid(precision, linear, weights, loadings):
    axis = np.arange(-7, 7, 0.035)
    u = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    tilts = np.exp(loadings @ u)
    exponent = linear @ u - (u * (precision @ u)).sum(axis=0) / 2 - weights @ tilts
    density = np.exp(exponent - exponent.max())
    log_integral = exponent.max() + np.log(density.sum() * 0.035**2 / (2 * np.pi))
    density /= density.sum()
    return log_integral, u @ density, (u * density) @ u.T, (u * density) @ tilts.T


@pytest.mark.parametrize(
    "loadings",
    [[[0.0, 0.0]], [[1.5, -0.5]], [[1.0, 0.5], [2.0, 1.0]], [[1, 0.3], [0.2, -0.9], [0.5, 0.5]]],
    ids=["none", "one cause", "parallel causes", "three causes"],
)
@pytest.mark.parametrize("error", [1e-4, 1e-7])
def test_moments_are_as_accurate_as_asked(loadings, error):
    rng, loadings, n = np.random.default_rng(0), np.array(loadings), 6
    roots = rng.normal(size=(n, 2, 2)) * np.linspace(0, 2, n)[:, None, None]
    precision = np.moveaxis(roots @ roots.swapaxes(1, 2) + np.eye(2), 0, 2)
    linear, weights = rng.normal(size=(2, n)), rng.exponential(size=(len(loadings), n))
    integrand = Integrand(precision, linear, weights, Loadings.of(loadings))
    found, _ = integrand.integrate(None, Resolution(error))
    for i in range(n):
        exact = by_dense_grid(precision[..., i], linear[:, i], weights[:, i], loadings)
        assert_allclose(found.log_integral[i], exact[0], atol=10 * error)
        assert_allclose(found.mean[:, i], exact[1], atol=10 * error)
        assert_allclose(found.second[..., i], exact[2], atol=10 * error)
        hazard_mean = found.tilted_mean[..., i] * weights[:, i]
        assert_allclose(hazard_mean, exact[3] * weights[:, i], atol=10 * error)


def test_a_huge_cumulative_hazard_does_not_underflow():
    precision, linear, loadings = 400 * np.eye(2), np.zeros(2), np.array([[0.1, 0.0]])
    weights = np.array([2000.0])
    integrand = Integrand(
        precision[..., None], linear[:, None], weights[:, None], Loadings.of(loadings)
    )
    found, _ = integrand.integrate(None, Resolution(1e-8))
    exact = by_dense_grid(precision, linear, weights, loadings)
    assert_allclose(found.log_integral[0], exact[0], atol=1e-6)
