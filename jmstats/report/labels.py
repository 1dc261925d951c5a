"""The names that tables and plots give to terms, markers and causes: the user's, where given."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jmstats.common.wording import brief, listed, suggest
from jmstats.errors import JointModelError, warn
from jmstats.submodels.parameters import Parameter
from jmstats.tables.request import names_in
from jmstats.tables.specification import Specification

_EFFECTS = {"Intercept": "random intercept", "scale": "log residual variance", "frailty": "frailty"}
_LEVEL = re.compile(r"(.+?)\[(T\.)?(.*)\]", re.DOTALL)


def factors_of(term: str) -> list[str]:
    """Split a product at the colons that are outside any brackets or backticks."""
    found, depth, is_quoted = [""], 0, False
    for character in term:
        is_quoted ^= character == "`"
        depth += 0 if is_quoted else (character in "([") - (character in ")]")
        if character == ":" and depth <= 0 and not is_quoted:
            found.append("")
        else:
            found[-1] += character
    return found


def own_part(spec: Specification, parameter: Parameter) -> str:
    """A coefficient's name without the marker or the cause that it belongs to."""
    response = spec.structure.markers[parameter.marker or 0].response
    if parameter.kind == "fixed" and spec.structure.marker_list:
        return parameter.name.removeprefix(f"{response}.")
    rest = parameter.name.partition(".")[2]
    return rest.removeprefix(f"{response}.") if parameter.kind == "scale" else rest


def associated_effects(spec: Specification) -> list[str]:
    """The random effects, but for any whose label a feature of the trajectory has too."""
    followed = {t.label for t in spec.structure.terms if t.feature and t.feature.effect is None}
    return [label for label in spec.submodels.effects.labels if label not in followed]


class Labels:
    """`given` maps a parameter, a variable, a marker, a status or "variable=level" to a text."""

    def __init__(self, spec: Specification, given: Any = None, columns: Iterable[Any] = ()) -> None:
        """`columns` are others that may have labels, so that one dict serves every call."""
        given = given.to_dict() if hasattr(given, "to_dict") else {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(t, str) for t in given.values()):
            raise JointModelError(
                "labels must be a dict of texts, as in {'age': 'Age (years)', 2: 'Death'}, "
                f"not {brief(given)}."
            )
        self.spec, self._given = spec, dict(given)
        if self._given:
            self._name_strays(columns)

    def _name_strays(self, columns: Iterable[Any]) -> None:
        spec, model = self.spec, self.spec.submodels
        known = {*columns, *model.names, *spec.causes, *spec.causes.values(), spec.censor}
        known |= {
            *names_in(spec.request().all_texts()),
            spec.time_name,
            spec.id_name,
            0,
            "censored",
        }
        known |= {f"cause{k}" for k in spec.causes} | {p.name.partition(".")[0] for p in self._own}
        terms = [own_part(spec, parameter) for parameter in model.parameters]
        terms += [marker.response for marker in spec.structure.markers] + list(model.effects.labels)
        terms += [label for labels in spec.strata_labels for label in labels or ()]
        for term in {*terms, *(self._of_marker(term)[1] for term in terms)}:
            factors = factors_of(term)
            known |= {term, *factors, *(m[1] for m in map(_LEVEL.fullmatch, factors) if m)}
        known.add(self._clock)
        strays = [k for k in self._given if not {k, str(k).partition("=")[0]} & known]
        if strays:
            warn(
                f"labels has {listed(strays)}, which this model lacks, so that goes unused."
                f"{suggest(str(strays[0]), known)} A key is a parameter, a variable, a marker, a "
                "status, or a level as in 'sex=f'."
            )

    @property
    def _own(self) -> list[Parameter]:
        """The parameters of the families."""
        return [p for p in self.spec.submodels.parameters if p.kind in ("sigma2", "shape", "cut")]

    @property
    def _clock(self) -> str:
        """The time in Surv(), as typed. That of an interval is neither of its ends."""
        spec = self.spec
        return "time" if spec.structure.interval_censored else spec.request().survivals[0].time

    def of(self, name: str) -> str:
        return self._given.get(name, self._given.get(name.strip("`"), name))

    def marker(self, m: int) -> str:
        return self.of(self.spec.structure.markers[m].response)

    def time(self, name: str) -> str:
        """For an axis."""
        label = self.of(name)
        return label if label != name else "Time" if name.lower() == "time" else f"Time ({name})"

    def follow_up(self) -> str:
        """For an axis in the time of Surv(). The visits are on the same scale."""
        visits = self.spec.time_name
        borrows = visits is not None and visits in self._given and self._clock not in self._given
        return self.time(str(visits) if borrows else self._clock)

    def level(self, variable: str, value: Any) -> str:
        return self._given.get(f"{variable}={value}", f"{self.of(variable)} = {value}")

    def stratum(self, name: str) -> str:
        """Such as "sex=f, trt=1"."""
        parts = (part.partition("=") for part in name.split(", "))
        return self._given.get(name) or ", ".join(
            self.level(a, b) if sign else a for a, sign, b in parts
        )

    def given_cause(self, cause: int) -> str | None:
        """The label of cause 1..K or 0: by its status, or else by its number."""
        spec = self.spec
        keys: list[Any] = (
            [spec.causes[cause], f"cause{cause}"] if cause else [spec.censor, "censored"]
        )
        keys += [cause] * (cause not in (*spec.causes.values(), spec.censor))
        return next((self._given[key] for key in keys if key in self._given), None)

    def cause(self, cause: int) -> str:
        """For a plot. Without a label it is the status, with its column's name if it is a code."""
        spec = self.spec
        if (label := self.given_cause(cause)) is not None:
            return label
        if not cause:
            return spec.censor if isinstance(spec.censor, str) else "Censored"
        if spec.structure.interval_censored:  # whose status, if there is one, has other codes
            return "Event"
        value = spec.causes[cause]
        status = self.of(str(spec.request().survivals[0].status))
        return value if isinstance(value, str) else f"{status} = {value}"

    def term(self, term: str) -> str:
        """A column of a design, a random effect or an association."""
        marker, rest = self._of_marker(term)
        if term in self._given:
            return self._given[term]
        factors = [marker or "", *([rest] if rest in self._given else factors_of(rest))]
        owner, *labels = labelled = [self.of(factors[0]), *map(self._factor, factors[1:])]
        return term if labelled == factors else f"{owner}: " * bool(marker) + " × ".join(labels)

    def _of_marker(self, term: str) -> tuple[str | None, str]:
        structure = self.spec.structure
        responses = [marker.response for marker in structure.markers if structure.marker_list]
        owner = max((r for r in responses if term.startswith(f"{r}.")), key=len, default=None)
        return owner, term if owner is None else term[len(owner) + 1 :]

    def _factor(self, factor: str) -> str:
        if self.of(factor) != factor or not (found := _LEVEL.fullmatch(factor)):
            return self.of(factor)
        variable, level = found[1], found[3]
        if f"{variable}={level}" in self._given:
            return self._given[f"{variable}={level}"]
        return factor if self.of(variable) == variable else f"{self.of(variable)}: {level}"

    def coefficient(self, parameter: Parameter) -> str:
        """Its name under a heading that says whose it is."""
        own = own_part(self.spec, parameter)
        if parameter.kind != "association":
            return self._given.get(parameter.name, self.term(own))
        name = self.effect(own) if own in associated_effects(self.spec) else self.term(own)
        return self._given.get(parameter.name, f"Association: {name}")

    def effect(self, effect: str) -> str:
        """A random effect, whose variable's label alone would not say that it is a slope."""
        marker, rest = self._of_marker(effect)
        if marker and effect in self._given:
            return self._given[effect]
        name = f"random slope ({self.term(rest)})"
        if rest in _EFFECTS:
            name = self._given.get(rest, _EFFECTS[rest])
        return f"{self.of(marker)}: {name}" if marker else name

    def parameter(self, parameter: Parameter) -> str:
        """For a table. With any labels, a coefficient loses the prefix that its heading has."""
        name, model = parameter.name, self.spec.submodels
        if name in self._given:
            return self._given[name]
        if parameter.kind in ("variance", "covariance"):
            place = model.names.index(name) - model.places.factor.start
            pair = dict.fromkeys(
                model.effects.labels[own[place]] for own in model.effects.pairs[::-1]
            )
            labels = list(map(self.term, pair))
            return name if labels == list(pair) else f"{name[:3]}({', '.join(labels)})"
        if parameter in self._own:
            parts = name.split(".", 1)
            labels = list(map(self.of, parts))
            return name if labels == parts else ": ".join(labels[::-1])
        is_short = self._given and parameter.kind != "baseline"
        return self.coefficient(parameter) if is_short else name
