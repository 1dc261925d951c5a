"""The transforms that make and reorder factors."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from jmstats.common.arguments import whole_number
from jmstats.common.limits import COMBINATIONS, INTERVALS
from jmstats.common.wording import listed
from jmstats.errors import JointModelError, warn
from jmstats.formula.contrasts import Coding
from jmstats.formula.labels import counterparts, spelling_hint, standard_forms
from jmstats.formula.observed import Learning
from jmstats.formula.operators import as_levels, elementwise
from jmstats.formula.suspects import warn_of_stray_levels
from jmstats.formula.transform import State, flag
from jmstats.formula.values import (
    Factor,
    as_factor,
    as_list,
    column_of,
    is_na,
    label,
    not_among,
    numbers,
    reads_as_number,
    text_factor,
)


def factor(
    state: State,
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = math.nan,
    ordered: Any = None,
) -> Factor:
    """R's factor(). A value that `levels` leaves out, or `exclude` names, becomes missing."""
    if exclude is None:
        raise JointModelError("`exclude = NULL` is not supported. Give missing values a label.")
    x = as_factor(x)
    excluded, learning = as_levels(exclude).labels, not state
    if learning:
        wanted = x.without_unused().levels if levels is None else as_list(levels)
        if len(set(map(label, wanted))) < len(wanted) or any(map(is_na, wanted)):
            raise JointModelError("`levels` must be distinct and not missing.")
        state["levels"] = not_among(wanted, excluded)
        state["left_out"] = not_among(x.used_labels(), state["levels"])
        if state["left_out"] and len(state["left_out"]) == len(x.used_labels()):
            raise JointModelError(
                f"none of the values ({listed(state['left_out'], 5)}) is among `levels`."
                + spelling_hint(state["left_out"], state["levels"])
            )
        for pair in counterparts(state["left_out"], list(map(label, state["levels"]))).items():
            if pair[0] not in excluded:
                warn(f"`levels` leaves out {pair[0]!r}.{spelling_hint(pair[:1], pair[1:])}")
    known = [*state["levels"], *state["left_out"], *excluded]
    result = x.on_fitted_levels(known, x.column).with_levels(state["levels"])
    result = replace(result, vouched=x.vouched or levels is not None)
    if labels is not None:
        if learning:  # the labels go by position, so a stray level would shift them
            warn_of_stray_levels(result, "x")
        result = _relabelled(result, as_list(labels))
    if ordered is None:
        return replace(result, base=None, contrast="poly" if x.contrast == "poly" else "treatment")
    ordered = flag(ordered, "ordered")
    return replace(result, ordered=ordered, base=None, contrast="poly" if ordered else "treatment")


def _relabelled(x: Factor, labels: list[Any]) -> Factor:
    if len(labels) == 1 and len(x.levels) > 1:
        labels = [f"{label(labels[0])}{i + 1}" for i in range(len(x.levels))]
    if len(labels) != len(x.levels):
        raise JointModelError(f"there are {len(labels)} labels for {len(x.levels)} levels.")
    return replace(x, levels=tuple(labels), vouched=True).with_levels(list(dict.fromkeys(labels)))


def ordered(state: State, x: Any, levels: Any = None, labels: Any = None) -> Factor:
    return factor(state, x, levels, labels, ordered=True)


def as_ordered(state: State, x: Any) -> Factor:
    if not isinstance(x, Factor):
        return factor(state, x, ordered=True)
    return replace(factor(state, x, list(x.levels), ordered=True), vouched=x.vouched)


def droplevels(state: State, x: Any) -> Factor:
    return factor(state, x)


def _level_named(x: Factor, name: Any) -> str:
    position = as_levels(name).with_levels(x.levels).codes
    if len(position) != 1 or position[0] < 0:
        raise JointModelError(
            f"{name!r} is not one of the levels: {listed(x.labels, 12)}."
            + spelling_hint([name], x.labels)
        )
    return label(x.levels[position[0]])


def _level_at(x: Factor, position: Any, argument: str) -> str:
    position = whole_number(f"`{argument}`", position, 1)
    if position > len(x.levels):
        raise JointModelError(
            f"`{argument}` = {position} is a position, but there are {len(x.levels)} levels. To "
            f"name a level, quote it: '{position}'."
        )
    return label(x.levels[position - 1])


def relevel(state: State, x: Any, ref: Any) -> Factor:
    """Put one level first. As in R, a number is a position and text is a level's name."""
    if not isinstance(x, Factor) or x.contrast == "poly":
        raise JointModelError("relevel() needs an unordered factor: relevel(factor(x), ref = 'a').")
    if not state:
        state["ref"] = _level_named(x, ref) if isinstance(ref, str) else _level_at(x, ref, "ref")
    levels = sorted(x.levels, key=lambda level: label(level) != state["ref"])
    return replace(x.with_levels(levels), text=False, categorical="")


def coded(
    state: State, x: Any, contrasts: Any = None, *, levels: Any = None, base: Any = None
) -> Factor:
    """C(), in R's and formulaic's forms: a factor with a stated coding."""
    result = as_factor(x) if levels is None else factor(state, x, levels)
    coding = contrasts or Coding(result.contrast, position=base)
    if "base" not in state:
        position = coding.position if base is None else base
        state["base"] = None
        if coding.level is not None:
            state["base"] = _level_named(result, coding.level)
        elif position is not None:
            state["base"] = _level_at(result, position, "base")
        if state["base"] is not None and coding.scheme != "treatment":
            raise JointModelError("only treatment contrasts have a reference level.")
    return replace(result, contrast=coding.scheme, base=state["base"])


def cut(
    state: Learning,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Any:
    """R's cut(): intervals (a, b], or [a, b) unless `right`; a value outside them is missing."""
    x, right = column_of(x), flag(right, "right")
    closed = flag(include_lowest, "include.lowest")
    if not state:
        state["breaks"] = _breaks(state, x, breaks)
    edges = np.array(state["breaks"])
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if closed:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = _interval_names(state["breaks"], right, closed, whole_number("`dig.lab`", dig_lab, 1))
    is_ordered = flag(ordered_result, "ordered_result")
    contrast = "poly" if is_ordered else "treatment"
    result = Factor(codes, names, ordered=is_ordered, contrast=contrast, vouched=True)
    return result if labels is None else _relabelled(result, as_list(labels))


def _breaks(state: Learning, x: Any, breaks: Any) -> list[float]:
    if isinstance(breaks, list):
        INTERVALS.check(len(breaks) - 1, "`breaks` gives", "Use fewer.")
        edges = np.sort(numbers(breaks))
    else:
        count = whole_number("`breaks`", breaks, 2)
        INTERVALS.check(count, "`breaks` asks for", "Use fewer.")
        low, high = state.observed(x).extremes
        edges = np.linspace(low, high, count + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise JointModelError(f"the breaks {edges.tolist()} must be distinct and not missing.")
    return [float(edge) for edge in edges]


def _interval_names(edges: list[float], right: bool, closed: bool, digits: int) -> tuple[str, ...]:
    for precision in range(min(digits, 17), 18):
        shown = [f"{edge + 0.0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(shown)) == len(shown):
            break
    if shown[0] == "-Inf" and shown[-1] == "Inf":
        shown[-1] = " Inf"  # as R spells it, so that a level copied from R is found
    opening, closing = "(]" if right else "[)"
    names = [f"{opening}{a},{b}{closing}" for a, b in pairwise(shown)]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return tuple(names)


def interaction(*factors: Any, drop: Any = False, sep: Any = ".") -> Factor:
    """All combinations of levels, the first factor varying fastest."""
    first, *others = map(as_factor, factors)
    codes, names = first.codes, first.labels
    for other in others:
        COMBINATIONS.check(len(names) * len(other.levels), "there are", "Merge some levels.")
        codes = np.where((codes < 0) | (other.codes < 0), -1, codes + len(names) * other.codes)
        names = [f"{a}{sep}{b}" for b in other.labels for a in names]
    result = Factor(codes, tuple(names), vouched=True).with_levels(list(dict.fromkeys(names)))
    return result.without_unused() if flag(drop, "drop") else result


def as_character(x: Any) -> Factor:
    x = as_factor(x)
    return replace(text_factor(x.texts(), x.column), vouched=x.vouched)


def as_numeric(state: State, x: Any) -> Any:
    """Of a factor, the position of its level from 1, as in R; of text, the number it spells."""
    if not isinstance(x, Factor):
        return elementwise(np.asarray, x)
    if not state:
        state["levels"] = None if x.text else x.labels
    if state["levels"] is not None:
        codes = x.on_fitted_levels(state["levels"], x.column).codes
        return np.where(codes < 0, np.nan, codes + 1.0)
    x = replace(x, levels=tuple(standard_forms(x.labels)))  # for the typographer's minus
    unreadable = [name for name in x.used_labels() if not reads_as_number(name)]
    if unreadable:
        raise JointModelError(
            f"{x.title} holds text that is not a number: {listed(unreadable, 5)}. "
            "Correct those values or set them to missing. For the positions of the levels, write "
            "as.numeric(factor(x))."
        )
    parsed = [float(name) if reads_as_number(name) else np.nan for name in x.labels]
    return np.array([*parsed, np.nan])[x.codes]


def as_integer(state: State, x: Any) -> Any:
    return elementwise(np.trunc, as_numeric(state, x))
