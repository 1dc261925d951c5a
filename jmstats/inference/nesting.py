"""Decide whether one fitted model is a special case of another.

With both fits' data at hand, the design matrices decide, so `year` is found in `ns(year, 3)` and
a recoded column is not taken for the original. A loaded fit has only its labels to go by.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.cohort.scaling import centre_within
from jmstats.cohort.structure import Columns, Structure
from jmstats.common.arrays import Floats
from jmstats.inference import spans
from jmstats.inference.comparable import Fit as Fit
from jmstats.submodels.families import FAMILIES
from jmstats.submodels.features import has_fixed_part
from jmstats.submodels.hazard_forms import HazardForm

if TYPE_CHECKING:
    from jmstats.formula import Expression
    from jmstats.tables.specification import HazardDesigns, Specification

_INTERCEPT = Columns(("Intercept",), ("Intercept",))
_SAME_KNOT = 1e-9
_OTHERWISE = "To choose between models that are not nested, use compare()."


def same_strata(first: Fit, second: Fit) -> bool:
    """Whether two fits to the same rows give the same subjects a common unspecified baseline.

    The strata of a parametric one are paid for in parameters, so they may differ.
    """
    free = [k for k, baseline in enumerate(first.spec.submodels.baselines) if baseline.is_free]
    pairing = _pair(first, second) if free else None
    if pairing is None:
        return all(first.spec.strata_labels[k] == second.spec.strata_labels[k] for k in free)
    return all(spans.same_groups(*(rows.stratum for rows in pairing.hazards[k])) for k in free)


def why_not_nested(larger: Fit, smaller: Fit) -> str | None:
    """Give the reason and the remedy, or None if `smaller` is nested. The two are comparable."""
    if not same_strata(larger, smaller):
        return (
            "their strata differ, so their baseline hazards do. Give both the same strata(), "
            "or add the variable as a covariate."
        )
    pairing = _pair(larger, smaller)
    reason = _events_reason(larger.spec, smaller.spec)
    reason = reason or _structure_reason(larger.spec, smaller.spec)
    if reason := reason or _baseline_reason(larger.spec, smaller.spec, pairing):
        return f"{reason}. {_OTHERWISE}"
    reason = _marker_reason(larger.spec, smaller.spec, pairing)
    reason = reason or _hazard_reason(larger.spec, smaller.spec, pairing)
    if reason and pairing is None:
        return (
            f"{reason}, going by names alone. If the larger model does contain it, fit both to "
            f"the same tables in this process, so that their columns can be compared. {_OTHERWISE}"
        )
    return reason and f"{reason}. {_OTHERWISE}"


def _pair(larger: Fit, smaller: Fit) -> spans.Pairing | None:
    if larger.study is None or smaller.study is None:
        return None
    return spans.pair_rows(larger.study, smaller.study)


def _events_reason(larger: Specification, smaller: Specification) -> str | None:
    big, small = larger.structure, smaller.structure
    if big.transformation != small.transformation:
        return (
            f"their transformations differ ({big.transformation:g} and {small.transformation:g}), "
            "and neither estimates it"
        )
    # Without a random effect in any hazard, surviving to enter says nothing of the effects.
    selects = small.associations or small.recurrent is not None
    is_late = larger.late_entries or smaller.late_entries
    if big.truncation != small.truncation and selects and is_late:
        return (
            "their truncation differs, so one describes the entrants and the other the population"
        )
    return None


def _baseline_reason(
    larger: Specification, smaller: Specification, pairing: spans.Pairing | None
) -> str | None:
    """Each stratum must lie within one of the smaller model's, and be able to take its hazard."""
    pairs = zip(larger.submodels.baselines, smaller.submodels.baselines, strict=True)
    for k, (outer, inner) in enumerate(pairs):
        if outer.is_free:
            continue
        if pairing is None:
            within = _strata_by_name(larger.hazards[k], smaller.hazards[k])
        else:
            within = spans.enclosing_groups(*(rows.stratum for rows in pairing.hazards[k]))
        if within is None:
            return f"the larger model's strata of cause {k + 1} do not subdivide the smaller's"
        for form, stratum in zip(outer.forms, within, strict=True):
            if lack := _lack(form, inner.forms[stratum]):
                where = "" if form.axis.stratum is None else f" in the stratum {form.axis.stratum}"
                return f"the larger model's baseline of cause {k + 1}{where} {lack}"
    return None


def _strata_by_name(fine: HazardDesigns, coarse: HazardDesigns) -> list[int] | None:
    """As `spans.enclosing_groups`, if each variable of the `coarse` strata is one of the `fine`."""
    texts = [expression.text for expression in fine.strata]
    if any(expression.text not in texts for expression in coarse.strata):
        return None
    places = [texts.index(expression.text) for expression in coarse.strata]
    numbers = {level: s for s, level in enumerate(coarse.stratum_levels or [()])}
    levels = [tuple(level[j] for j in places) for level in fine.stratum_levels or [()]]
    return [numbers[level] for level in levels] if set(levels) == set(numbers) else None


def _lack(outer: HazardForm, inner: HazardForm) -> str | None:
    """Say why `outer` cannot be every hazard that `inner` can, over the times that it serves."""
    knots = np.array(inner.axis.knots)
    knots = knots[(knots > outer.start) & (knots < outer.axis.last)]
    if len(inner.labels) - len(inner.axis.knots) == 1 and not len(knots):
        return None  # a constant, which every form holds
    if type(outer) is not type(inner):
        return f"is {outer.description}, which does not contain a {inner.description} one"
    for knot in knots:
        if not np.isclose(outer.axis.knots, knot, rtol=_SAME_KNOT, atol=0).any():
            return f"lacks the knot at {knot:.6g}, which knots= can give it"
    return None


def _structure_reason(larger: Specification, smaller: Specification) -> str | None:
    big, small = larger.structure, smaller.structure
    for outer, inner in zip(larger.submodels.families, smaller.submodels.families, strict=True):
        holds = FAMILIES[outer.marker.family], outer.limiting
        if FAMILIES[inner.marker.family] not in holds or outer.link != inner.link:
            return (
                f"the larger model's family of {inner.marker.response} ({outer.description}) does "
                f"not contain the smaller's ({inner.description})"
            )
        if outer.has_grades and outer.marker.levels != inner.marker.levels:
            return f"their grades of {inner.marker.response} differ"
        if inner.marker.family_design is not None and outer.marker.family_design is None:
            return "only the smaller model has a variance_formula"
    if not _correlated(smaller) <= _correlated(larger):
        return "only the smaller model has correlated random effects"
    has_slopes = any(marker.random.labels != _INTERCEPT.labels for marker in small.markers)
    needs_time = any(has_slopes or has_fixed_part(feature) for feature in small.features)
    if needs_time and big.associations and larger.time_name != smaller.time_name:
        return "their trajectories follow different time columns"
    for k in range(len(small.hazards)):
        has, needs = (_hazard_terms(own, small, k) for own in (larger, smaller))
        if lacking := [name for key, name in needs.items() if key not in has]:
            return f"the larger model lacks the {lacking[0]}" + ", going by names" * bool(big.terms)
    functions = larger.modifiers
    for design in smaller.modifiers:
        if any(
            own.labels == design.labels and own.to_dict()["memory"] != design.to_dict()["memory"]
            for own in functions
        ):
            return f"their `{design.terms[0]}` have different knots or scales"
    return None


def _correlated(spec: Specification) -> set[tuple[int, int, bool]]:
    """The pairs of markers with correlated effects, and whether a residual variance's is one."""
    effects = spec.submodels.effects
    first = effects.of_marker[-1].stop
    pairs = ((int(a), int(b)) for a, b in zip(*effects.pairs, strict=True) if a != b)
    return {(effects.owners[a], effects.owners[b], a >= first) for a, b in pairs}


def _variables(spec: Specification, label: str) -> frozenset[str]:
    """Those of a product, in any order and under any name of the time."""
    clocks = "|".join(map(re.escape, spec.request().association.clocks))
    label = re.sub(rf"(?<![\w.])({clocks})(?![\w.])", " ", label) if clocks else label
    return frozenset(label.split(":"))


def _hazard_terms(spec: Specification, small: Structure, cause: int) -> dict[Any, str]:
    """Name what a cause has besides its covariates, by keys that two models can share."""
    found: dict[Any, str] = {}
    if spec.structure.associations == ("shared",):
        found = {(m, "shared"): "association 'shared'" for m in range(len(small.markers))}
        if any(marker.family_design for marker in spec.structure.markers):
            found["scale"] = "association 'shared'"
    for term in (term for term in spec.structure.terms if term.is_in(cause)):
        if term.marker is None:
            found[_variables(spec, term.label)] = f"term {term.label!r} of cause {cause + 1}"
            continue
        marker = spec.structure.markers[term.marker]
        label = term.label.removeprefix(f"{marker.response}." * spec.structure.marker_list)
        key: Any = _variables(spec, label)
        # With a random intercept alone, ν'b and the deviation Z(t)'b are one and the same.
        is_alone = small.markers[term.marker].random.labels == _INTERCEPT.labels
        if term.group == "shared" or (label == "deviation" and is_alone):
            key, label = "shared", term.group
        found[term.marker, key] = f"association {label!r}"
    return found


def _marker_reason(
    larger: Specification, smaller: Specification, pairing: spans.Pairing | None
) -> str | None:
    big, small = larger.structure, smaller.structure
    for m, (outer, inner) in enumerate(zip(big.markers, small.markers, strict=True)):
        parts = [
            ("fixed", "fixed effect", outer.fixed, inner.fixed),
            ("random", "random effect", outer.random, inner.random),
        ]
        if outer.family_design is not None:
            parts.append(
                (
                    "family_design",
                    "variance term",
                    outer.family_design,
                    inner.family_design or _INTERCEPT,
                )
            )
        for part, noun, has, needs in parts:
            if pairing is None:
                outside = [label not in has.labels for label in needs.labels]
            else:
                basis, columns = (getattr(rows, part) for rows in pairing.markers[m])
                columns = np.ones_like(basis[:1]) if columns is None else columns
                if part == "fixed":
                    basis = _fixed_span(larger, m, basis)
                # Uncorrelated effects may be dropped or rescaled, but a mixture is correlated.
                one_by_one = part == "random" and outer.diagonal
                bases = basis[:, None] if one_by_one else basis[None]
                outside = np.all([spans.outside(b, columns) for b in bases], axis=0).tolist()
            if any(outside):
                label = needs.labels[outside.index(True)]
                return f"the larger model lacks the {noun} {label!r} of {inner.response}"
        if _marker_offsets_differ(larger, smaller, m, pairing):
            return f"the offsets of {inner.response} differ"
    return None


def _fixed_span(spec: Specification, m: int, design: Floats) -> Floats:
    """Cut points hold an intercept that the design lacks."""
    ones = np.ones((int(spec.submodels.families[m].has_grades), design.shape[1]))
    return np.vstack([ones, design])


def _marker_offsets_differ(
    larger: Specification, smaller: Specification, m: int, pairing: spans.Pairing | None
) -> bool:
    """An offset may fix a coefficient that the larger model estimates."""
    if pairing is None:
        return _texts_differ(larger.markers[m].offsets, smaller.markers[m].offsets)
    outer, inner = pairing.markers[m]
    ours, theirs = (
        np.zeros(len(r.response)) if r.offset is None else r.offset for r in (outer, inner)
    )
    size = np.array([np.linalg.norm(ours) + np.linalg.norm(theirs)])
    return bool(spans.outside(_fixed_span(larger, m, outer.fixed), (theirs - ours)[None], size)[0])


def _texts_differ(*offsets: Sequence[Expression]) -> bool:
    first, second = ([offset.to_dict() for offset in own] for own in offsets)
    return len(first) != len(second) or any(offset not in second for offset in first)


def _hazard_reason(
    larger: Specification, smaller: Specification, pairing: spans.Pairing | None
) -> str | None:
    ours, theirs = pairing.multipliers if pairing else ({}, {})
    for label in filter(ours.__contains__, theirs):
        if not np.allclose(ours[label], theirs[label], rtol=1e-6, atol=0):
            return f"the {label!r} in their products has different values"
    pairs = zip(larger.structure.hazards, smaller.structure.hazards, strict=True)
    for k, (has, needs) in enumerate(pairs):
        if pairing is None:
            outside = [label not in has.labels for label in needs.labels]
            offsets_differ = _texts_differ(larger.hazards[k].offsets, smaller.hazards[k].offsets)
        else:
            outer, inner = pairing.hazards[k]
            # An offset may fix a coefficient that the larger model estimates.
            gap = np.zeros(outer.covariates.shape[1])
            gap += 0 if inner.offset is None else inner.offset
            gap -= 0 if outer.offset is None else outer.offset
            basis, _ = centre_within(outer.covariates, outer.stratum)  # the baseline absorbs means
            columns = np.vstack([inner.covariates, gap])
            sizes = np.linalg.norm(columns, axis=1)
            sizes[-1] += 0 if inner.offset is None else np.linalg.norm(inner.offset)
            found = spans.outside(basis, centre_within(columns, outer.stratum)[0], sizes)
            *outside, offsets_differ = found.tolist()
        if any(outside):
            label = needs.labels[outside.index(True)]
            return f"the larger model lacks the covariate {label!r} of cause {k + 1}"
        if offsets_differ:
            return f"the offsets of cause {k + 1} differ"
    return None
