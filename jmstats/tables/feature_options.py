"""Read a feature as it is typed, such as `area(window=2, lag=0.5)`."""

from __future__ import annotations

import operator
from contextlib import suppress
from typing import Any

from jmstats.cohort.structure import FeatureChoice
from jmstats.common.wording import brief, listed, suggest
from jmstats.errors import JointModelError
from jmstats.formula.syntax import Node, check_steps, parse
from jmstats.submodels.features import FEATURES

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_LONGEST = 1e100


def feature_from_text(text: Any) -> FeatureChoice:
    """Check the argument `feature`."""
    return read_feature(parse(text) if isinstance(text, str) else Node("literal", "", brief(text)))


def read_feature(node: Node) -> FeatureChoice:
    if node.kind not in ("name", "call") or node.value not in FEATURES:
        raise JointModelError(
            f"`{node.text}` is not a feature of a marker.{suggest(str(node.value), FEATURES)} Use "
            f"one of {listed(FEATURES, 12)}, with any options, as in 'area(window=2)'."
        )
    feature = FEATURES[node.value]
    allowed = (
        ["lag"] + ["window"] * bool(feature.in_window) + ["scale"] * feature.has_response_scale
    )
    options = dict(zip(node.keywords, node.args, strict=True))
    if None in options:
        raise JointModelError(
            f"In `{node.text}`, name each option, as in {node.value}(lag=1). To say which marker "
            f"a feature is of, give a dict, as in association={{'y': {node.value!r}}}."
        )
    if wrong := [str(key) for key in options if key not in allowed or node.keywords.count(key) > 1]:
        hint = " For the mean over a window, use area(window=)." * (wrong[0] == "window")
        raise JointModelError(
            f"`{node.text}` cannot have {wrong[0]}= there. Its options, each at most once, are "
            f"{listed(allowed)}.{hint}"
        )
    scale = options["scale"].value if "scale" in options else "link"
    if scale not in ("link", "response"):
        raise JointModelError(f"In `{node.text}`, scale must be 'link' or 'response'.")
    lag = _duration(node, "lag", options["lag"]) if "lag" in options else 0.0
    window = _duration(node, "window", options["window"]) if "window" in options else None
    return FeatureChoice(node.value, lag, window, scale == "response")


def _duration(call: Node, option: str, node: Node) -> float:
    with suppress(ArithmeticError, TypeError):
        check_steps(node.height, node)
        if 0 <= (value := _number(node)) < _LONGEST and (value or option == "lag"):
            return value + 0.0
    raise JointModelError(
        f"In `{call.text}`, {option} must be a number {'from' if option == 'lag' else 'above'} 0, "
        f"in the units of the time, as in {option}=0.5 or {option}=90/365."
    )


def _number(node: Node) -> float:
    node = node.ungrouped()
    if node.kind == "literal" and type(node.value) in (int, float):
        return float(node.value)
    if not node.is_operator(*_ARITHMETIC):
        raise TypeError(node.text)
    left, right = [0.0, *map(_number, node.args)][-2:]
    return float(_ARITHMETIC[node.value](left, right))
