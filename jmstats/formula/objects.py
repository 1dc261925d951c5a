"""formulaic's Formula objects as formula text."""

from __future__ import annotations

import re
import sys
from typing import Any

from jmstats.errors import JointModelError
from jmstats.formula.syntax import parse


def as_text(value: Any) -> Any:
    """The text of a formulaic.Formula. Anything else is given back as it is."""
    formulaic = sys.modules.get("formulaic")  # whoever holds such an object has imported it
    if formulaic is None or not isinstance(value, formulaic.Formula):
        return value
    # str() will not do: it loses backticks, braces and the absence of an intercept.
    if isinstance(value, formulaic.formula.SimpleFormula):
        return f"~ {_right(value)}"
    left = getattr(value, "lhs", None)
    right = getattr(value, "root" if left is None else "rhs", None)
    parts = right if isinstance(right, tuple) else (right,)
    sides = parts if left is None else (left, *parts)
    simple = all(isinstance(side, formulaic.formula.SimpleFormula) for side in sides)
    if not simple or len(value) > 2 or (left is not None and len(left) != 1):
        raise JointModelError(
            f"The Formula {' '.join(str(value).split())!r} has several responses or named parts. "
            "Give a list of formulas, one for each marker."
        )
    response = "" if left is None else f"{_term(left[0])} "
    return f"{response}~ {' | '.join(map(_right, parts))}"


def _right(terms: Any) -> str:
    written = [_term(term) for term in terms]
    kept = [term for term in written if term != "1"]
    return " + ".join(kept if "1" in written else ["0", *kept]) or "1"


def _term(term: Any) -> str:
    return ":".join(map(_factor, term.factors))


def _factor(factor: Any) -> str:
    text, method = str(factor.expr), factor.eval_method.value
    if method == "lookup":
        plain = re.fullmatch(r"[^\W\d][\w.]*", text) and parse(text).kind == "name"
        return text if plain else f"`{text}`"
    return f"I({text})" if method == "python" and parse(text).kind == "operator" else text
