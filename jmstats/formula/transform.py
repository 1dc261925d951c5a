"""A function that formulas may call, with R's way of matching arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from jmstats.errors import JointModelError

State = dict[str, Any]


class Transform:
    """Wraps a function whose parameters are R's, in lower case with `_` for `.`.

    A first parameter called `state` receives a dictionary that is empty on the fitted rows, and
    on new rows holds what the function put there: plain numbers, text and lists only. The result
    of a `summary` is computed on the fitted rows and remembered. A summary `observes` the values
    of all its positional arguments, and another transform may observe its first; the state is then
    a `Learning`.
    """

    def __init__(
        self, function: Callable[..., Any], summary: bool = False, observes: bool = False
    ) -> None:
        self.function = function
        self.summary, self.observes = summary, summary or observes

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.function)

    @property
    def stateful(self) -> bool:
        return "state" in self.signature.parameters

    def match(self, keywords: Sequence[str | None]) -> list[str | None]:
        """Each argument's parameter: by name, by a unique prefix, then by position.

        None stands for an argument that goes to `*args`.
        """
        parameters = [p for p in self.signature.parameters.values() if p.name != "state"]
        variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
        names = {p.name.rstrip("_"): p.name for p in parameters if p.kind is not p.VAR_POSITIONAL}
        known = ", ".join(name.replace("_", ".") for name in names)
        matched: list[str | None] = [None] * len(keywords)
        for i, keyword in enumerate(keywords):
            if keyword is None:
                continue
            key = keyword.lower().replace(".", "_").rstrip("_")
            fits = [key] if key in names else [name for name in names if name.startswith(key)]
            if len(fits) != 1 or names[fits[0]] in matched:
                raise JointModelError(
                    f"the argument `{keyword}` is unknown or repeated. The named arguments are: "
                    f"{known or 'none'}."
                )
            matched[i] = names[fits[0]]
        free = [
            p.name
            for p in parameters
            if p.kind is p.POSITIONAL_OR_KEYWORD and p.name not in matched
        ]
        for i, keyword in enumerate(keywords):
            if keyword is None and free:
                matched[i] = free.pop(0)
            elif keyword is None and not variadic:
                raise JointModelError(f"there are too many arguments. They are: {known}.")
        for p in parameters:
            if p.default is p.empty and p.kind is not p.VAR_POSITIONAL and p.name not in matched:
                raise JointModelError(f"the argument `{p.name.rstrip('_')}` is missing.")
        return matched

    def __call__(self, names: Sequence[str | None], values: Sequence[Any], state: State) -> Any:
        if self.summary and "value" in state:
            return state["value"]
        pairs = list(zip(names, values, strict=True))
        named = {name: value for name, value in pairs if name is not None}
        rest = [value for name, value in pairs if name is None]
        result = self.function(*([state] if self.stateful else []), *rest, **named)
        if self.summary:
            state["value"] = result
        return result


def flag(value: Any, name: str) -> bool:
    """Check an argument such as `raw` or `intercept`."""
    if not isinstance(value, int | float) or value not in (0, 1):
        raise JointModelError(f"`{name}` must be TRUE or FALSE.")
    return bool(value)
