"""Check `priors=`, and match its names and patterns to the parameters."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import brief, listed, suggest
from jmstats.errors import JointModelError
from jmstats.priors.defaults import Defaults
from jmstats.priors.density import Prior
from jmstats.priors.laws import Given, Law, Ridge
from jmstats.submodels.layout import Layout

_EXAMPLE = '{"cause1.age": scipy.stats.norm(0, 0.1), "assoc*": "ridge"}'


def read_priors(layout: Layout, neutral: Floats, priors: Any) -> Prior:
    """A name comes before any pattern, and a later pattern before an earlier one."""
    if priors is None or (isinstance(priors, str) and priors == "default"):
        priors = {}
    if not isinstance(priors, Mapping):
        raise JointModelError(
            f'priors must be "default", or a dict by name or pattern such as {_EXAMPLE}; not '
            f"{brief(priors)}."
        )
    defaults, owners = Defaults(layout, neutral), np.full(layout.size, -1)
    entries = sorted(priors.items(), key=lambda entry: entry[0] in layout.names)
    for number, (key, _) in enumerate(entries):
        owners[_matches(key, layout.names)] = number
    laws: list[Law] = []
    for number, (key, prior) in enumerate(entries):
        laws += _laws(defaults, key, prior, np.flatnonzero(owners == number))
    return Prior(defaults, laws)


def _matches(key: Any, names: list[str]) -> list[int]:
    """Only * is special, as names hold brackets."""
    if key in names:
        return [names.index(key)]
    pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", str(key)))), re.DOTALL)
    if found := [j for j, name in enumerate(names) if pattern.fullmatch(name)]:
        return found
    raise JointModelError(
        f"priors has {brief(key)}, which matches no parameter.{suggest(str(key), names)} In a "
        f"pattern, * stands for any text. The parameters are {listed(names, 40)}."
    )


def _laws(defaults: Defaults, key: str, prior: Any, positions: Ints) -> list[Law]:
    parameters = [defaults.layout.parameters[j] for j in positions]
    if isinstance(prior, str) and prior == "default":
        return []
    if isinstance(prior, str) and prior == "ridge":
        plain = ~(
            defaults.is_centred | defaults.is_logged | defaults.is_sd | defaults.is_covariance
        )
        if wrong := [p.name for p, j in zip(parameters, positions, strict=True) if not plain[j]]:
            raise JointModelError(
                f'"ridge" shrinks coefficients towards 0, but {key!r} matches {listed(wrong)}. '
                'Use a narrower pattern, such as "assoc*".'
            )
        return [Ridge(positions, defaults.unit[positions])]
    _check_distribution(key, prior)
    is_positive = np.array([parameter.block.is_positive for parameter in parameters], bool)
    if is_positive.any() and not prior.sf(0.0) > 1e-9:
        raise JointModelError(
            f"{parameters[int(is_positive.argmax())].name} is positive, but the prior for {key!r} "
            "gives it no chance to be. Use one such as scipy.stats.gamma or lognorm."
        )
    groups = ((positions[is_positive == each], each) for each in (False, True))
    return [Given(own, prior, are_positive) for own, are_positive in groups if len(own)]


def _check_distribution(key: str, prior: Any) -> None:
    from scipy import stats

    problem = f"The prior for {key!r}"
    if isinstance(prior, stats.rv_continuous):
        raise JointModelError(
            f"{problem} lacks its numbers. Freeze it, as in scipy.stats.norm(0, 1)."
        )
    if not isinstance(getattr(prior, "dist", None), stats.rv_continuous):
        raise JointModelError(
            f"{problem} must be a frozen continuous distribution of one variable, such as "
            f'scipy.stats.norm(0, 1), or "ridge" or "default"; not {brief(prior)}. For sparse '
            "associations, use scipy.stats.laplace or cauchy."
        )
    with np.errstate(all="ignore"):
        if np.ndim(median := prior.median()):
            raise JointModelError(
                f"{problem} holds several distributions. Give each parameter its own by name."
            )
    if not np.isfinite(median):
        raise JointModelError(
            f"{problem} has numbers that its distribution does not allow. A scale must be above 0."
        )
