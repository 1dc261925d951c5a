"""The observed information of the profile likelihood, in linear time.

A difference of gradients gives the full Hessian times any direction, in one pass. The paper's model
has a closed form that needs one pass for all directions. The profile
information is the Hessian along directions in which the baselines keep to their maximum. Those
start as the M-step's response and are improved by block conjugate gradients. An error in a
direction enters the information only as its square, so few rounds are needed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.fitting.driver import Optimum
from jmstats.likelihood.information import has_closed_form, information_products
from jmstats.likelihood.profile import ProfileInformation, breslow_response

_STEP = 1e-7  # in standard errors of one subject's data
_REMAINDER = 1e-4  # the share of the information that may be estimated instead of computed
_MOST_ROUNDS = 12


def hessian_products(optimum: Optimum) -> Callable[[Floats], Floats]:
    """A function that multiplies directions (D, P + event times) by minus the Hessian."""
    if has_closed_form(optimum.likelihood, optimum.state):
        return information_products(optimum.likelihood, optimum.state)
    return differenced_products(optimum)


def differenced_products(optimum: Optimum) -> Callable[[Floats], Floats]:
    """The same for any model, at the cost of a pass for each direction."""
    likelihood, state, metric = optimum.likelihood, optimum.state, optimum.metric
    likelihood = likelihood.with_rule(likelihood.rule.for_curvature())
    base = likelihood.evaluate(state.point, state, adapt=False).gradient

    def curve(directions: Floats) -> Floats:
        products = []
        for direction in directions:
            step = _STEP * likelihood.n_subjects**0.5 / metric.length(direction)
            moved = likelihood.evaluate(state.point + step * direction, state, adapt=False)
            products.append((base - moved.gradient) / step)
        return np.array(products)

    return curve


def observed_curvature(optimum: Optimum) -> ProfileInformation:
    likelihood, metric, size = optimum.likelihood, optimum.metric, optimum.layout.size
    directions = np.hstack([np.eye(size), breslow_response(likelihood, optimum.state)])
    directions[likelihood.layout.places.factor, size:] = 0.0  # here L moves with u fixed, not b
    curve = hessian_products(optimum)
    products = curve(directions)
    yardstick = np.linalg.cholesky(metric.inverse[:size, :size]).T
    on_baselines = metric.given_parameters()
    searched = searched_products = np.empty((0, directions.shape[1]))
    for rounds in range(_MOST_ROUNDS + 1):
        corrections = on_baselines.solve(products)
        remainder = corrections @ products.T
        shares, vectors = np.linalg.eigh(yardstick @ remainder @ yardstick.T)
        if rounds == _MOST_ROUNDS or shares[-1] < _REMAINDER:
            break
        worst = shares > _REMAINDER / 4
        fresh = (vectors[:, worst] / np.sqrt(shares[worst])).T @ yardstick @ corrections
        searched = np.vstack([searched, fresh])
        searched_products = np.vstack([searched_products, curve(fresh)])
        amounts = np.linalg.lstsq(searched @ searched_products.T, searched @ products.T, 1e-6)[0]
        directions -= amounts.T @ searched
        products -= amounts.T @ searched_products
    information = directions @ products.T - remainder
    response = directions[:, size:] - corrections[:, size:]
    return ProfileInformation((information + information.T) / 2, response)
