"""The features of a marker's trajectory that a hazard may follow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jmstats.common.wording import brief, suggest
from jmstats.errors import JointModelError


class Curve(Protocol):
    """A design as a function of time: a formula's in a fit, and a polynomial in a simulation."""

    def derivative(self) -> Any:
        """Another curve of the same type."""


class Feature(NamedTuple):
    """A linear operation on x(t)'β + z(t)'b, which can therefore be applied to x and z."""

    description: str  # for the summary
    apply: Callable[[Curve], Any]
    has_fixed_part: bool = True
    sees_constants: bool = True  # whether a term without time affects it


FEATURES = {
    "value": Feature("current value", lambda curve: curve),
    "slope": Feature("current slope", lambda curve: curve.derivative(), sees_constants=False),
    "deviation": Feature(
        "current deviation from the mean trajectory", lambda c: c, has_fixed_part=False
    ),
}


def read_associations(association: Any) -> tuple[str, ...]:
    """Check the argument `association`, and give it as a `Structure` holds it."""
    if association is None:
        return ()
    names = tuple(association) if isinstance(association, list | tuple) else (association,)
    known, features = ("shared", *FEATURES), ", ".join(map(repr, FEATURES))
    wrong = [name for name in names if not isinstance(name, str) or name not in known]
    if wrong or not names:
        hint = suggest(wrong[0], known) if wrong and isinstance(wrong[0], str) else ""
        raise JointModelError(
            f"association must be 'shared', None, or one or a list of {features}; "
            f"not {brief(association)}.{hint}"
        )
    if len(set(names)) < len(names):
        raise JointModelError(f"association={list(names)} repeats one. Name each once.")
    if "shared" in names and len(names) > 1:
        raise JointModelError(
            "'shared' cannot be combined with another association. In a list, each association "
            f"must be one of {features}."
        )
    return tuple(map(str, names))
