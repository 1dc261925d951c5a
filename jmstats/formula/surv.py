"""The arguments of Surv(), matched as R matches them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from jmstats.errors import JointModelError
from jmstats.formula.syntax import Node

_ARGUMENTS = ("time", "time2", "event", "type", "origin")
_TYPES = ("right", "left", "interval", "counting", "interval2", "mstate")
_USAGE = "Write Surv(time, status) or Surv(entry, exit, status)."
# How many columns each type of censoring takes.
_INEXACT = {
    "left": (2, "Write Surv(time, event, type='left'), with event 0 where it came before `time`."),
    "interval2": (2, "Write Surv(left, right, type='interval2'), without entry times or a status."),
    "interval": (
        3,
        "Write Surv(left, right, type='interval2'), or Surv(time, time2, event, type='interval') "
        "with the codes 0 to 3.",
    ),
}


class SurvArguments(NamedTuple):
    """As expression texts."""

    entry: str | None
    time: str
    upper: str | None
    status: str | None
    censoring: str


def surv_arguments(call: Node) -> SurvArguments:
    """Say what each argument of a call of Surv() stands for."""
    given: dict[str, Node] = {}
    for keyword, argument in zip(call.keywords, call.args, strict=True):
        if keyword is None:
            continue
        name = _completed(keyword, _ARGUMENTS)
        if name is None or name in given:
            raise JointModelError(
                f"`{call.text}` has an unknown or repeated argument `{keyword}`. Its names are "
                f"time, time2, event and type. {_USAGE}"
            )
        given[name] = argument
    unnamed = [a for keyword, a in zip(call.keywords, call.args, strict=True) if keyword is None]
    free = [name for name in _ARGUMENTS if name not in given]
    given.update(zip(free, unnamed, strict=False))
    if "origin" in given and given["origin"].value != 0:
        raise JointModelError(
            f"In `{call.text}`, `origin` is not supported. Subtract it from the times. {_USAGE}"
        )
    kind = _type(call, given["type"]) if "type" in given else None
    columns = [given[name] for name in _ARGUMENTS[:3] if name in given]
    if kind is None and columns and columns[-1].kind == "literal" and columns[-1].value in _TYPES:
        raise JointModelError(f"In `{call.text}`, name the type: `type={columns[-1].text}`.")
    parts = [column.text for column in columns]
    is_whole = "time" in given and len(parts) >= 2 and len(unnamed) <= len(free)
    if kind in _INEXACT:
        count, usage = _INEXACT[kind]
        if not is_whole or len(parts) != count:
            raise JointModelError(f"In `{call.text}`, the type does not fit the arguments. {usage}")
        upper = None if kind == "left" else parts[1]
        return SurvArguments(
            None, parts[0], upper, None if kind == "interval2" else parts[-1], kind
        )
    if not is_whole:
        raise JointModelError(f"`{call.text}` needs a time and a status. {_USAGE}")
    if kind not in (None, "mstate", "right" if len(parts) == 2 else "counting"):
        raise JointModelError(f"In `{call.text}`, the type does not fit the arguments. {_USAGE}")
    return SurvArguments(parts[0] if len(parts) == 3 else None, parts[-2], None, parts[-1], "right")


def _type(call: Node, node: Node) -> str:
    # A bare name would be a variable in R, which may hold any type.
    is_text = node.kind == "literal" and isinstance(node.value, str)
    kind = _completed(node.value, _TYPES) if is_text else None
    if kind is None:
        raise JointModelError(
            f"In `{call.text}`, the type must be one of {', '.join(map(repr, _TYPES))}, in quotes."
        )
    return kind


def _completed(start: str, names: Sequence[str]) -> str | None:
    """R's partial matching: the name itself, or the only one that begins so."""
    found = [start] if start in names else [name for name in names if name.startswith(start)]
    return found[0] if len(found) == 1 else None
