"""Where a formula's names come from when they are not columns of the data."""

from __future__ import annotations

import copy
import importlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common import limits
from jmstats.errors import JointModelError
from jmstats.formula.advice import advise
from jmstats.formula.functions import CONSTANTS, TRANSFORMS, own_function
from jmstats.formula.plain import decode, encode, reading
from jmstats.formula.syntax import names_called, names_used

ABSENT: Any = object()
MAX_STORED_VALUES = 100
VECTORS = (list, tuple, range, set, frozenset, np.ndarray, pd.Series, pd.Index, pd.Categorical)
_MATHS_LIBRARIES = ("numpy", "math", "cmath", "builtins", "statistics")


@dataclass
class _Usage:
    """What evaluation has learnt about the names, which decides what may be saved."""

    columns: set[str] = field(default_factory=set)  # found in the data
    constants: set[str] = field(default_factory=set)  # read from the caller
    by_row: set[str] = field(default_factory=set)  # the caller's, with one value a row
    spent: set[str] = field(default_factory=set)  # the caller's, read inside a summary


@dataclass(frozen=True)
class WholeTable:
    """What a formula needs of a table when it is evaluated on only some of the rows."""

    states: dict[str, Any] = field(default_factory=dict)  # learnt from all rows, by the call's text
    observe: Callable[..., Any] | None = None  # gives the `Observed` values of some nodes
    undefined: dict[str, tuple[int, str]] = field(default_factory=dict)  # left to count and warn of


class Scope:
    """The caller's names, then the package's. The data's columns come before both.

    Unless `trusted`, a dotted name is never followed into an object's attributes.
    """

    whole: WholeTable | None = None  # None if the rows at hand are all

    def __init__(self, context: Mapping[str, Any] | None = None, trusted: bool = True) -> None:
        if context is not None and not isinstance(context, Mapping):
            raise JointModelError(
                f"`context` must be a dictionary of names, not {type(context).__name__}."
            )
        self.trusted = trusted
        self.usage = _Usage()
        self._context: Mapping[str, Any] = {} if context is None else context
        self._awaited: frozenset[str] = frozenset()  # used by a saved fit, and not supplied
        self._called: frozenset[str] = frozenset()

    def _find(self, name: str) -> Any:
        if not self.trusted and any(part.startswith("__") for part in name.split(".")):
            return ABSENT
        if name in self._context:
            return self._context[name]
        root, *attributes = name.split(".")
        if not self.trusted or root not in self._context:
            return ABSENT
        found = self._context[root]
        for attribute in attributes:
            found = getattr(found, attribute, ABSENT)
        return found

    def _callers_function(self, name: str) -> Any:
        found = self._find(name)
        if not callable(found):
            return ABSENT
        # After `from math import log` or `from numpy import *`, log() and poly() still mean R's.
        library = "numpy" if isinstance(found, np.ufunc) else getattr(found, "__module__", None)
        library, member = str(library).split(".")[0], name.rpartition(".")[2]
        if library in _MATHS_LIBRARIES and own_function(name) is not None:
            original = getattr(importlib.import_module(library), member, None)
            return ABSENT if original is found else found
        # Called as plain functions, theirs would forget the fitted rows, and C() would do nothing.
        theirs = library in ("formulaic", "patsy")
        return ABSENT if theirs and (own_function(name) is not None or name == "lag") else found

    def _callers_variable(self, name: str) -> Any:
        found = self._find(name)
        return ABSENT if callable(found) or isinstance(found, ModuleType) else found

    def _refuse_awaited(self, name: str) -> None:
        if name in self._awaited:
            raise JointModelError(
                f"The fit's formulas use `{name}`, which a saved file does not hold. Pass it "
                f"when loading: load(path, context={{{name!r}: ...}})."
            )

    def function(self, name: str) -> Any:
        """The caller's function of that name, or else the package's Transform."""
        if name in self._called:
            self._refuse_awaited(name)
        found = self._callers_function(name)
        if found is ABSENT and (found := own_function(name)) is None:
            remedy = "A Python function of your own can be passed through `context=`."
            if not self.trusted:
                remedy = (
                    "A formula from a file may call only the package's transforms, NumPy's "
                    "maths functions, and what is passed by name through `context=`."
                )
            hint = advise(name, [*TRANSFORMS, "strata", "offset", "Surv"])
            raise JointModelError(f"The function `{name}` is not known.{hint} {remedy}")
        return found

    def require_functions(self, texts: Iterable[str]) -> None:
        """Refuse an unknown function, before its arguments are sought among the columns."""
        for text in texts:
            for name in names_called(text):
                self.function(name)

    def variable(self, name: str) -> Any:
        """The caller's value of that name, or else a constant such as pi, or else ABSENT."""
        if name not in self._called:
            self._refuse_awaited(name)
        found = self._callers_variable(name)
        limits.check_range(found, name)
        return CONSTANTS.get(name, ABSENT) if found is ABSENT else found

    def narrowed(self, texts: Iterable[str]) -> Scope:
        """A scope with only the names that these texts use, as they are now."""
        kept: dict[str, Any] = {}
        called: set[str] = set()
        for text in texts:
            for name in names_used(text):
                if name not in kept and (found := self._callers_variable(name)) is not ABSENT:
                    copied = isinstance(found, (*VECTORS, dict))
                    kept[name] = copy.deepcopy(found) if copied else found
            for name in names_called(text):
                if (found := self._callers_function(name)) is not ABSENT:
                    kept[name] = found
                    called.add(name)
        scope = Scope(kept, self.trusted)
        scope.usage, scope._awaited = self.usage, self._awaited
        scope._called = self._called | called
        return scope

    def for_some_rows(self, whole: WholeTable) -> Scope:
        scope = Scope()
        vars(scope).update(vars(self), whole=whole)
        return scope

    def names(self) -> dict[str, Any]:
        """The caller's names and their values."""
        return dict(self._context)

    def _needed(self) -> dict[str, Any]:
        """The context, less the variables that a column hid or that were only summarised."""
        usage = self.usage
        hidden = (usage.columns | usage.spent) - usage.constants - usage.by_row
        return {k: v for k, v in self._context.items() if k not in hidden or callable(v)}

    def to_dict(self) -> dict[str, Any]:
        """Small constants by value; functions and other objects by name alone."""
        constants: dict[str, Any] = {}
        functions = set(self._awaited & self._called)
        objects = set(self._awaited - self._called)
        for name, value in self._needed().items():
            by_row = name in self.usage.by_row
            if by_row and name not in self.usage.constants:
                continue  # new rows must bring it as a column
            plain = ABSENT if by_row else as_constant(value, MAX_STORED_VALUES)
            if plain is not ABSENT:
                constants[name] = encode(plain)
            else:
                (functions if callable(value) else objects).add(name)
        return {"constants": constants, "functions": sorted(functions), "objects": sorted(objects)}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], context: Mapping[str, Any] | None = None) -> Scope:
        """Restore a scope. `context` supplies what was saved by name, and nothing else.

        A name that it lacks is an error only once a formula needs it.
        """
        offered = cls(context, trusted=False)
        with reading("formula context"):
            names = {name: decode(value) for name, value in saved["constants"].items()}
            if any(as_constant(value) is ABSENT for value in names.values()):
                raise ValueError("a constant is not plain")
            functions, objects = frozenset(saved["functions"]), frozenset(saved["objects"])
            for name in functions | objects:
                found = offered._find(name)
                if found is not ABSENT and callable(found) == (name in functions):
                    names[name] = found
        scope = cls(names, trusted=False)
        scope._awaited, scope._called = (functions | objects) - names.keys(), functions
        return scope

    def __getstate__(self) -> dict[str, Any]:
        needed = self._needed()
        modules = {k: v.__name__ for k, v in needed.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in needed.items() if k not in modules}
        return {**self.__dict__, "_context": others, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(v) for k, v in state.pop("modules").items()}
        self.__dict__.update(state, _context={**state["_context"], **modules})


def as_constant(value: Any, most: float = np.inf) -> Any:
    """A scalar or a flat vector in plain Python types, or ABSENT for anything else."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if not isinstance(value, VECTORS) or len(value) > most:
        return ABSENT
    items = [item.item() if isinstance(item, np.generic) else item for item in value]
    if not all(isinstance(item, int | float | str) for item in items):
        return ABSENT
    return sorted(items, key=str) if isinstance(value, set | frozenset) else items
