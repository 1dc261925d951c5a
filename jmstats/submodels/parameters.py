"""The table of parameters. Units declare theirs, and their order and places follow from that."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jmstats.cohort.structure import Columns
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError

# These words are part of the saved format.
Kind = Literal[
    "fixed",
    "scale",
    "hazard",
    "association",
    "sigma2",
    "shape",
    "cut",
    "variance",
    "covariance",
    "baseline",
]


class Block(NamedTuple):
    """What the parameters of one kind have in common."""

    title: str  # of their table in the summary
    transform: Literal["linear", "log", "root"] = "linear"  # the scale they are fitted on
    is_positive: bool = False
    is_log_hazard_ratio: bool = False


_HAZARD, _COMPONENTS = "Hazard of cause {cause} (status {status})", "Variance components"
# In the order of `params`.
BLOCKS: dict[Kind, Block] = {
    "fixed": Block("Marker: {response}"),
    "scale": Block("Log residual variance{of_marker}"),
    "hazard": Block(_HAZARD, is_log_hazard_ratio=True),
    "association": Block(_HAZARD, is_log_hazard_ratio=True),
    "sigma2": Block(_COMPONENTS, "log", is_positive=True),
    "shape": Block(_COMPONENTS, "log", is_positive=True),
    "cut": Block("Cut points: {response}"),
    "variance": Block(_COMPONENTS, "root", is_positive=True),
    "covariance": Block(_COMPONENTS, "root"),
    "baseline": Block("Baseline hazards"),
}
# A family's own parameters stay together, marker by marker.
_ORDER = {
    kind: list(BLOCKS).index("sigma2" if kind in ("shape", "cut") else kind) for kind in BLOCKS
}


@dataclass(frozen=True)
class Parameter:
    """One entry of `params`."""

    name: str
    kind: Kind
    term: str  # the group that is tested as a whole, such as "long.sex" or "assoc1"
    marker: int | None = None  # from 0
    cause: int | None = None  # from 1
    above_zero: bool = False  # although others of its kind are not

    @property
    def block(self) -> Block:
        block = BLOCKS[self.kind]
        return block._replace(is_positive=True) if self.above_zero else block


def coefficients(prefix: str, kind: Kind, columns: Columns, **owner: Any) -> list[Parameter]:
    """Declare a parameter for each column of a design."""
    pairs = zip(columns.labels, columns.terms, strict=True)
    return [Parameter(f"{prefix}.{a}", kind, f"{prefix}.{term}", **owner) for a, term in pairs]


class ParameterTable:
    """All the parameters by block, and within a block in the order of their declaration."""

    def __init__(self, declared: Iterable[Parameter]) -> None:
        self.parameters = tuple(sorted(declared, key=lambda p: _ORDER[p.kind]))
        self._positions = {parameter.name: j for j, parameter in enumerate(self.parameters)}
        for name, count in Counter(p.name for p in self.parameters).items():
            if count > 1:
                raise JointModelError(
                    f"Two parameters would both be named {name!r}. Rename the column behind one."
                )

    def positions(self, own: Iterable[Parameter]) -> Ints:
        return np.array([self._positions[parameter.name] for parameter in own], np.intp)

    def place(self, own: Sequence[Parameter]) -> slice:
        """Where the parameters that one unit declared together lie."""
        start = self._positions[own[0].name] if own else 0
        assert self.parameters[start : start + len(own)] == tuple(own), "they must be adjacent"
        return slice(start, start + len(own))


@dataclass(frozen=True)
class Values:
    """The parameters by block, with b = L u for standard normal u. Each may have leading axes."""

    fixed: tuple[Floats, ...]  # β, by marker
    family: tuple[Floats, ...]  # each family's own, in logs where they are fitted so
    hazard: tuple[Floats, ...]  # γ, by cause
    baseline: tuple[Floats, ...]  # each baseline's own
    association: Floats  # (K, a); those that multiply b are held as their loadings L'ν on u
    timed: Floats  # (K, b) of the terms of tt(); 0 where a cause lacks one
    factor: Floats  # (q, q) L
    frailty: Floats  # (K or 0,) the causes' loadings on the last of u, if one cause recurs
