"""Decide whether one fitted model is a special case of another.

With both fits' data at hand, the design matrices decide, so `year` is found in `ns(year, 3)` and
a recoded column is not taken for the original. A loaded fit has only its labels to go by.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jmstats.cohort.scaling import centre_within
from jmstats.cohort.structure import Columns, Structure
from jmstats.inference import spans
from jmstats.inference.record import FitRecord
from jmstats.submodels.model import Submodels

if TYPE_CHECKING:
    from jmstats.tables.specification import Specification
    from jmstats.tables.study import Study

_INTERCEPT = Columns(("Intercept",), ("Intercept",))
_OTHERWISE = "To choose between models that are not nested, use compare()."


@dataclass(frozen=True)
class Fit:
    """A fit, with its data unless it was loaded from a file."""

    spec: Specification
    record: FitRecord
    study: Study | None


def different_rows(first: Fit, second: Fit) -> str | None:
    """Say how the outcomes behind two fits differ, if they do."""
    a, b = first.record.sample, second.record.sample
    if a.n_subjects != b.n_subjects:
        return f"{a.n_subjects} subjects against {b.n_subjects}"
    for unit, x, y in (
        ("measurements", a.n_measurements, b.n_measurements),
        ("events by cause", a.n_events, b.n_events),
    ):
        if x != y:
            return f"{' + '.join(map(str, x))} {unit} against {' + '.join(map(str, y))}"
    if a.fingerprint != b.fingerprint:
        return "the values of the marker, the follow-up times or the causes differ"
    if first.study is not None and second.study is not None:
        same_entry = spans.same_entry(first.study.follow_up, second.study.follow_up)
    else:
        entries = [fit.spec.outcome.entry for fit in (first, second)]
        one, other = (None if entry is None else entry.to_dict() for entry in entries)
        same_entry = one == other
    return None if same_entry else "the entry times differ"


def same_strata(first: Fit, second: Fit) -> bool:
    """Whether two fits to the same rows give the same subjects a common baseline."""
    pairing = _pair(first, second)
    if pairing is None:
        return first.spec.strata_labels == second.spec.strata_labels
    return all(spans.same_groups(a.stratum, b.stratum) for a, b in pairing.hazards)


def why_not_nested(larger: Fit, smaller: Fit) -> str | None:
    """Give the reason and the remedy, or None if `smaller` is nested. The rows are the same."""
    if not same_strata(larger, smaller):
        return (
            "their strata differ, so their baseline hazards do. Give both the same strata(), "
            "or add the variable as a covariate."
        )
    pairing = _pair(larger, smaller)
    if reason := _structure_reason(larger.spec, smaller.spec):
        return f"{reason}. {_OTHERWISE}"
    reason = _marker_reason(larger.spec.structure, smaller.spec.structure, pairing)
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


def _structure_reason(larger: Specification, smaller: Specification) -> str | None:
    big, small = larger.structure, smaller.structure
    if small.markers[0].family_design is not None and big.markers[0].family_design is None:
        return "only the smaller model has a variance_formula"
    if big.markers[0].diagonal and not _is_diagonal(small):
        return "only the smaller model has correlated random effects"

    associations = set(small.associations)
    if all(m.random.labels == _INTERCEPT.labels and m.family_design is None for m in small.markers):
        # With a random intercept alone, ν'b and the deviation Z(t)'b are one and the same.
        own = "shared" if big.associations == ("shared",) else "deviation"
        associations = {
            own if association in ("shared", "deviation") else association
            for association in associations
        }
    elif associations - {"shared"} and big.associations and larger.time_name != smaller.time_name:
        return "their trajectories follow different time columns"
    if missing := associations - set(big.associations):
        lacking = missing & set(small.associations) or small.associations
        return f"the larger model lacks the association {min(lacking)!r}"
    return None


def _is_diagonal(structure: Structure) -> bool:
    return structure.markers[0].diagonal or Submodels(structure).n_effects == 1


def _marker_reason(big: Structure, small: Structure, pairing: spans.Pairing | None) -> str | None:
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
                # Uncorrelated effects may be dropped or rescaled, but a mixture is correlated.
                one_by_one = part == "random" and big.markers[0].diagonal
                bases = basis[:, None] if one_by_one else basis[None]
                outside = np.all([spans.outside(b, columns) for b in bases], axis=0).tolist()
            if any(outside):
                label = needs.labels[outside.index(True)]
                return f"the larger model lacks the {noun} {label!r} of {inner.response}"
    return None


def _hazard_reason(
    larger: Specification, smaller: Specification, pairing: spans.Pairing | None
) -> str | None:
    pairs = zip(larger.structure.hazards, smaller.structure.hazards, strict=True)
    for k, (has, needs) in enumerate(pairs):
        if pairing is None:
            outside = [label not in has.labels for label in needs.labels]
            first, second = (
                [offset.to_dict() for offset in spec.hazards[k].offsets]
                for spec in (larger, smaller)
            )
            offsets_differ = len(first) != len(second) or any(o not in second for o in first)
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
