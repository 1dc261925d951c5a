"""The difference in each covariate and association that its hazard ratio is for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import Stretches
from jmstats.cohort.structure import HazardTerm
from jmstats.common.wording import brief, listed, suggest
from jmstats.errors import JointModelError, warn
from jmstats.inference.record import FitRecord
from jmstats.prediction.predictor import Predictor
from jmstats.report.labels import associated_effects, factors_of, own_part
from jmstats.submodels.parameters import Parameter
from jmstats.tables.request import names_in
from jmstats.tables.specification import Specification
from jmstats.tables.subject_table import SubjectTable

_USAGE = 'Give per="sd", or a dict such as {"age": 10}, whose values are numbers or "sd".'


def effect_sds(spec: Specification, record: FitRecord) -> pd.Series:
    """The fitted SD of the random effect that an association multiplies, by parameter."""
    effects = spec.submodels.effects
    variances = record.estimates[spec.submodels.places.factor][: len(effects.labels)]
    sds = dict(zip(effects.labels, np.sqrt(np.maximum(variances, 0.0)), strict=True))
    shared = associated_effects(spec)
    labels = {p.name: own_part(spec, p) for p in record.parameters if p.kind == "association"}
    found = {name: sds[own] for name, own in labels.items() if own in shared}
    return pd.Series(found, dtype=float)


def read_contrasts(
    spec: Specification, record: FitRecord, per: Any, effects_per_sd: bool = False
) -> pd.Series:
    """Check `per`, and give what multiplies each of the hazards' coefficients, by name.

    A product is scaled by each of its factors. `effects_per_sd` is for those that `per` leaves out.
    """
    is_all = isinstance(per, str) and per.lower() == "sd"
    asked = {} if per is None or is_all else _as_dict(per)
    own = [p for p in record.parameters if p.block.is_log_hazard_ratio]
    sds, found, used, names = _Sds(spec, record), {}, set(), set()
    for parameter in own:
        size, factors = 1.0, sds.factors(parameter)
        if parameter.name in asked and asked[parameter.name] != "sd":
            size, factors = asked[parameter.name], []
        for factor in factors:
            keys = [factor, factor.strip("`"), _without_marker(spec, parameter, factor)]
            names.update(keys)
            used.update(keys := [key for key in (parameter.name, *keys) if key in asked])
            by_sd = is_all or (effects_per_sd and parameter.name in sds.of_effects)
            wanted: Any = asked[keys[0]] if keys else "sd" if by_sd else 1.0
            size *= sds.of(parameter, factor) if wanted == "sd" else wanted
        found[parameter.name] = size
    for key in asked.keys() - used - found.keys():
        choices = sorted(names) + list(found)
        raise JointModelError(
            f"per has {key!r}, which no hazard has as a term of its "
            f"own.{suggest(str(key), choices)} Choose from {listed(choices, 20)}."
        )
    _name_curved(spec, record, [name for name in names if is_all or name in asked])
    return pd.Series(found, dtype=float)


def _as_dict(per: Any) -> dict[Any, Any]:
    given = per.to_dict() if isinstance(per, pd.Series) else per
    if not isinstance(given, Mapping):
        raise JointModelError(f"per cannot be {brief(per)}. {_USAGE}")
    for key, size in given.items():
        is_number = isinstance(size, Real) and not isinstance(size, bool)
        if not (0 < abs(size) < math.inf if is_number else isinstance(size, str) and size == "sd"):
            raise JointModelError(f"per cannot have {brief(size)} for {key!r}. {_USAGE}")
    return dict(given)


def _without_marker(spec: Specification, parameter: Parameter, factor: str) -> str:
    """So that "value" stands for every marker's."""
    if parameter.kind == "association" and spec.structure.marker_list:
        for marker in spec.structure.markers:
            if factor.startswith(f"{marker.response}."):
                return factor[len(marker.response) + 1 :]
    return factor


def _name_curved(spec: Specification, record: FitRecord, scaled: list[str]) -> None:
    """With age + I(age^2), no single row is the ratio for ten years."""
    for hazard in spec.structure.hazards:
        variables = {factor for term in hazard.terms for factor in factors_of(term)}
        for name in sorted(variables.intersection(scaled)):
            others = [v for v in sorted(variables - {name}) if name in names_in([v])]
            if others:
                warn(
                    f"{name} is also in {others[0]}, so its own row is only a part of its effect. "
                    "For the ratio between two of its values, use t_test on all of its terms."
                )
                return


class _Sds:
    def __init__(self, spec: Specification, record: FitRecord) -> None:
        self.spec, self.record, self.of_effects = spec, record, effect_sds(spec, record)
        self.terms = {term.label: term for term in spec.structure.terms}
        self.said: set[str] = set()

    def factors(self, parameter: Parameter) -> list[str]:
        own = own_part(self.spec, parameter)
        return [own] if parameter.name in self.of_effects else factors_of(own)

    def of(self, parameter: Parameter, factor: str) -> float:
        """1 for a level of a factor, an indicator, a column of a basis and a function of time."""
        if parameter.name in self.of_effects:
            return float(self.of_effects[parameter.name])
        if parameter.kind == "association" and factor == self.factors(parameter)[0]:
            return self._of_feature(self.terms[own_part(self.spec, parameter)], factor)
        if factor.endswith("]"):
            return 1.0
        if (sds := self.record.sample.covariate_sds) is None:
            raise JointModelError(
                f"This saved fit does not hold the standard deviation of {factor}. Give it in a "
                f'dict, as in per={{"{factor}": 10}}, or fit the model again.'
            )
        return sds.get(factor, 1.0)

    def _of_feature(self, term: HazardTerm, label: str) -> float:
        """Among subjects with the same covariates, at the median event time."""
        assert term.marker is not None and term.feature is not None
        if term.on_response:
            if label not in self.said:
                warn(f"{label} has no fitted SD, so it stays per unit. Give its size in a dict.")
            self.said.add(label)
            return 1.0
        predictor, baselines = Predictor(self.spec, self.record), self.record.baselines
        when = np.median(np.concatenate([own.time.repeat(own.events) for own in baselines]))
        trajectories = predictor.trajectories(SubjectTable.constant(pd.DataFrame(index=range(1))))
        anyone = Stretches(np.zeros(1, np.intp), np.zeros(1), None)
        z = trajectories.feature(term.marker, term.feature, "random", anyone, np.full((1, 1), when))
        factor = predictor.values.factor[predictor.model.effects.of_marker[term.marker]]
        return float(np.linalg.norm(z.ravel() @ factor))
