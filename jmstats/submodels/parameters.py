"""The names and order of the reported parameters."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Literal

from jmstats.cohort.structure import Structure
from jmstats.errors import JointModelError

Kind = Literal["fixed", "scale", "hazard", "association", "sigma2", "variance", "covariance"]


@dataclass(frozen=True)
class Parameter:
    """One entry of `params`."""

    name: str
    kind: Kind
    term: str  # the group that is tested as a whole, such as "long.sex" or "assoc1"
    marker: int | None = None  # from 0
    cause: int | None = None  # from 1


def random_effect_labels(structure: Structure) -> tuple[str, ...]:
    """Name the random effects: each marker's in turn, then that of the residual variance."""
    labels = [
        f"{marker.response}.{label}" if structure.marker_list else label
        for marker in structure.markers
        for label in marker.random.labels
    ]
    if structure.markers[0].scale is not None:
        labels.append("scale")
    return tuple(labels)


def association_labels(structure: Structure) -> tuple[str, ...]:
    """Name what one cause's association coefficients multiply."""
    if structure.associations == ("shared",):
        return random_effect_labels(structure)
    return tuple(
        f"{marker.response}.{association}" if structure.marker_list else association
        for marker in structure.markers
        for association in structure.associations
    )


def name_parameters(structure: Structure) -> tuple[Parameter, ...]:
    """List the parameters in the order β, τ, γ, ν or α, σ², variances, covariances."""
    found: list[Parameter] = []
    for m, marker in enumerate(structure.markers):
        prefix = marker.response if structure.marker_list else "long"
        for label, term in zip(marker.fixed.labels, marker.fixed.terms, strict=True):
            found.append(Parameter(f"{prefix}.{label}", "fixed", f"{prefix}.{term}", marker=m))
    scale = structure.markers[0].scale
    if scale is not None:
        for label, term in zip(scale.labels, scale.terms, strict=True):
            found.append(Parameter(f"scale.{label}", "scale", f"scale.{term}", marker=0))
    for k, hazard in enumerate(structure.hazards, 1):
        for label, term in zip(hazard.labels, hazard.terms, strict=True):
            found.append(Parameter(f"cause{k}.{label}", "hazard", f"cause{k}.{term}", cause=k))
    for k in range(1, len(structure.hazards) + 1):
        for label in association_labels(structure):
            found.append(Parameter(f"assoc{k}.{label}", "association", f"assoc{k}", cause=k))
    if scale is None:
        for m, marker in enumerate(structure.markers):
            name = f"sigma2.{marker.response}" if structure.marker_list else "sigma2"
            found.append(Parameter(name, "sigma2", name, marker=m))
    effects = random_effect_labels(structure)
    found += [Parameter(f"var({a})", "variance", f"var({a})") for a in effects]
    if not structure.markers[0].diagonal:
        names = [f"cov({a},{b})" for j, b in enumerate(effects) for a in effects[:j]]
        found += [Parameter(name, "covariance", name) for name in names]

    repeated = [name for name, count in Counter(p.name for p in found).items() if count > 1]
    if repeated:
        raise JointModelError(
            f"Two parameters would both be named {repeated[0]!r}. Rename the column behind one."
        )
    return tuple(found)
