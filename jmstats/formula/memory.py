"""What the fitted rows fixed for a formula, and the checks of it when it comes from a file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from jmstats.formula.functions import own_function
from jmstats.formula.plain import decode, encode, reading
from jmstats.formula.syntax import Node
from jmstats.formula.transform import State

_KINDS = ("numeric", "logical", "categorical", "any")


@dataclass
class Memory:
    """What the fitted rows fixed. It holds no rows."""

    columns: dict[str, str] = field(default_factory=dict)  # each column used, and its kind
    vectors: dict[str, str] = field(default_factory=dict)  # the caller's per-row vectors, likewise
    states: dict[str, State] = field(default_factory=dict)  # by the text of the call

    def to_dict(self) -> dict[str, Any]:
        return {name: encode(value) for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], variables: Iterable[Node]) -> Memory:
        """Rebuild the memory of these `variables`, and check that it can be theirs."""
        with reading("formula"):
            memory = cls({**saved["columns"]}, {**saved["vectors"]}, decode({**saved["states"]}))
            kinds = memory.vectors | memory.columns
            require(all(kind in _KINDS for kind in kinds.values()), "kinds of columns")
            require(all(isinstance(state, dict) for state in memory.states.values()), "transforms")
            for variable in variables:
                require(variable.kind != "name" or variable.value in kinds, "columns")
                for node in variable.walk():
                    if not _is_sound(node, memory.states.get(node.text)):
                        raise ValueError(f"what `{node.text}` learnt is lost or altered")
        return memory


def require(condition: Any, part: str) -> None:
    """Raise what `reading` reports as damage."""
    if not condition:
        raise ValueError(f"the record of its {part} is invalid")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and not math.isnan(value)


def _is_finite(value: Any) -> bool:
    return _is_number(value) and math.isfinite(value)


def _is_constant(value: Any) -> bool:
    return isinstance(value, str | int | float)


def _list_of(check: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(check, value))


is_numbers, _are_finite, _are_constants = map(_list_of, (_is_number, _is_finite, _is_constant))
is_texts = _list_of(lambda value: isinstance(value, str))


def _are_levels(value: Any) -> bool:
    return _are_constants(value) and len(set(value)) == len(value)


def _is_rising(value: Any) -> bool:
    return is_numbers(value) and len(value) > 1 and all(a < b for a, b in pairwise(value))


def _is_spline(state: State) -> bool:
    knots, (low, high) = state["knots"], state["boundary"]
    inside = _are_finite([low, *knots, high]) and all(low < knot < high for knot in knots)
    return inside and low < high and knots == sorted(knots) and _are_finite(state.get("means", []))


def _is_recurrence(state: State) -> bool:
    if not state:  # raw powers
        return True
    shifts, norms = state["shifts"], state["norms"]
    return _are_finite([state["mean"], *shifts, *norms]) and (
        len(norms) == len(shifts) + 1 > 1 and min(norms) > 0
    )


def _is_scaling(state: State) -> bool:
    return _are_finite([state["center"], state["scale"]]) and state["scale"] != 0


def _is_numbering(state: State) -> bool:
    return not state or state["levels"] is None or _are_levels(state["levels"])


def _is_factor(state: State) -> bool:
    return _are_levels(state["levels"]) and is_texts(state["left_out"])


# What the state of each function must satisfy.
_CHECKS: dict[str, Callable[[State], bool]] = {
    "ns bs cr cs cc": _is_spline,
    "poly": _is_recurrence,
    "scale center standardize": _is_scaling,
    "factor ordered as.ordered droplevels": _is_factor,
    "C": lambda s: isinstance(s["base"], str | None) and (len(s) == 1 or _is_factor(s)),
    "relevel": lambda s: isinstance(s["ref"], str),
    "cut": lambda s: _is_rising(s["breaks"]),
    "as.numeric as.double as.integer": _is_numbering,
    "ifelse if_else np.where": lambda s: s["factor0"] is s["factor1"] is False,
}
_STATES = {name: check for names, check in _CHECKS.items() for name in names.split()}


def _is_sound(node: Node, state: State | None) -> bool:
    """Whether a node's state is one that fitting could have left."""
    own = own_function(node.value) if node.kind == "call" else None
    if state is None:
        return own is None or not (own.summary or own.stateful)
    if state.keys() == {"value"}:  # of a summary, or of a function of the caller's
        value = state["value"]
        if own is not None and own.summary:
            return is_numbers(value) or isinstance(value, int | float)
        return _is_constant(value) or _are_constants(value)
    if state.keys() - {"learnt"} == {"fitted_rows"}:  # a stateful transform of the caller's learns
        is_learnt = isinstance(state.get("learnt"), dict) == (state["fitted_rows"] == "stateful")
        return is_learnt and isinstance(state["fitted_rows"], str | None)
    if state.keys() == {"doubted"}:
        return is_texts(state["doubted"])
    if node.kind == "operator":
        return _are_levels(state["levels"])
    check = _STATES.get(str(node.value).removeprefix("base::"))
    return own is not None and not own.summary and (check is None or check(state))
