"""One-call fits in the words of the R package FastJM."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jmstats.common.arguments import one_of
from jmstats.common.wording import suggest
from jmstats.errors import JointModelError
from jmstats.model import JointModel, callers_variables
from jmstats.results.joint_results import JointResults

_BUILD = ("time", "association", "censor", "missing", "context")
_FIT = (
    *("method", "quadpoint", "tol", "maxiter", "start_params"),
    *("cov_type", "cov_kwds", "n_jobs", "progress"),
)
_RENAMED = {
    "epsilon": "tol",
    "verbose": "progress",
    "print_para": "progress",
    "initial_para": "start_params",
    "cpu_cores": "n_jobs",
}
# These steer FastJM's search for starting values, so the maximum does not depend on them.
_START_ONLY = ("opt", "reml", "survinitial", "initial_optimizer")
_LANDMARK = (
    "A model fitted from a landmark is not offered. For the marker's current value use "
    'association="value"; to predict from a landmark use res.predict_risk(landmark=).'
)
_FORMULAS = ("long_formula", "random", "surv_formula", "variance_formula")
# What follows the formulas in FastJM 1.6. In 1.7, `control` alone does.
_BY_POSITION = {
    "jmcs": "REML quadpoint maxiter print.para initial.para survinitial tol method opt",
    "mvjmcs": "maxiter opt tol print.para initial.para cpu.cores",
    "jmmlsm": "maxiter epsilon quadpoint print.para survinitial initial.para method opt "
    "initial.optimizer",
}
_BLOCKS = {"beta": "fixed", "tau": "scale", "sigma": "sigma2", "gamma": "hazard"}
# The baselines follow from the parameters, and the rest of a FastJM fit is no starting value.
_NOT_A_START = re.compile(r"H0\d*|se(beta|tau|sigma|Sig|(gamma|nu|alpha|vee)\d+)|vcov|loglike|iter")


def jmcs(
    ydata: Any,
    cdata: Any,
    long_formula: str | None = None,
    random: str | None = None,
    surv_formula: str | Sequence[str] | None = None,
    control: Any = None,
    *more: Any,
    **options: Any,
) -> JointResults:
    """Build and fit a joint model of one marker, with the arguments of FastJM.

    The standard errors are FastJM's (`cov_type="opg"`), which are too small under strong
    associations. `with_cov("observed")` gives those of `JointModel.fit`.

    Parameters
    ----------
    ydata, cdata
        The tables of visits and of outcomes.
    long_formula, random, surv_formula
        As in `JointModel.from_formula`.
    control
        A dict of FastJM's options, with `.` or `_`, and of the keywords of
        `JointModel.from_formula` and `fit`. `tol` is a distance in standard errors.
    *more
        Options by position, in the order of FastJM 1.6.
    **options
        The same as in `control`.

    Returns
    -------
    JointResults

    Examples
    --------
    >>> import jmstats as jm
    >>> long, surv = jm.datasets.load_pbc()
    >>> res = jm.jmcs(long, surv, "log(bili) ~ year", "~ year | id", "Surv(years, status) ~ age")
    >>> res.cov_type
    'opg'
    """
    formulas = long_formula, random, surv_formula
    return _fit("jmcs", ydata, cdata, formulas, (control, *more), options, callers_variables())


def mvjmcs(
    ydata: Any,
    cdata: Any,
    long_formula: str | Sequence[str] | None = None,
    random: str | Sequence[str] | None = None,
    surv_formula: str | Sequence[str] | None = None,
    control: Any = None,
    *more: Any,
    **options: Any,
) -> JointResults:
    """As `jmcs`, for a multivariate model.

    Parameters
    ----------
    ydata, cdata
        The tables of visits and of outcomes.
    long_formula, random
        Lists, with a formula for each marker.
    surv_formula, control, *more, **options
        As in `jmcs`.

    Returns
    -------
    JointResults

    Examples
    --------
    >>> import jmstats as jm
    >>> long, surv = jm.datasets.load_pbc()
    >>> markers, random = ["log(bili) ~ year", "albumin ~ year"], ["~ 1 | id", "~ 1 | id"]
    >>> res = jm.mvjmcs(long, surv, markers, random, "Surv(years, status) ~ age")
    >>> list(res.cov_re.columns)
    ['log(bili).Intercept', 'albumin.Intercept']
    """
    formulas = long_formula, random, surv_formula
    return _fit("mvjmcs", ydata, cdata, formulas, (control, *more), options, callers_variables())


def jmmlsm(
    cdata: Any,
    ydata: Any,
    long_formula: str | None = None,
    surv_formula: str | Sequence[str] | None = None,
    variance_formula: str | None = None,
    random: str | None = None,
    control: Any = None,
    *more: Any,
    **options: Any,
) -> JointResults:
    """As `jmcs`, for a location-scale model, in which each subject has a residual variance.

    Parameters
    ----------
    cdata, ydata
        The tables of outcomes and of visits, in that order.
    variance_formula
        The terms of the log residual variance.
    long_formula, surv_formula, random, control, *more, **options
        As in `jmcs`.

    Returns
    -------
    JointResults

    Examples
    --------
    >>> import jmstats as jm
    >>> long, surv = jm.datasets.load_pbc()
    >>> formulas = "log(bili) ~ year", "Surv(years, death) ~ age", "~ year", "~ 1 | id"
    >>> list(jm.jmmlsm(surv, long, *formulas).cov_re.columns)
    ['Intercept', 'scale']
    """
    formulas = long_formula, random, surv_formula, variance_formula
    return _fit("jmmlsm", ydata, cdata, formulas, (control, *more), options, callers_variables())


def _fit(
    function: str,
    ydata: Any,
    cdata: Any,
    formulas: tuple[Any, ...],
    following: tuple[Any, ...],
    options: Mapping[str, Any],
    context: Mapping[str, Any],
) -> JointResults:
    names = _FORMULAS[: len(formulas)]
    given = [(name, text) for name, text in zip(names, formulas, strict=True) if text is not None]
    given += [*_named(function, following), *options.items()]
    build, fit = _sort_options(given, (*names, *_BUILD))
    for name in names:
        if name not in build:
            raise JointModelError(f"{function} needs {name}. Give it as a formula in quotes.")
    if build.get("context") is None:
        build["context"] = context
    if function == "mvjmcs" and not isinstance(build["long_formula"], list | tuple):
        build["long_formula"] = [build["long_formula"]]
    if function == "jmmlsm" and fit.get("method") == "standard":
        # Only the adaptive rule is built for this model. It finds the same integral.
        fit |= {"method": "adaptive", "quadpoint": None}
    try:
        model = JointModel.from_formula(data=ydata, surv_data=cdata, **build)
    except JointModelError as error:
        if "surv_data" not in str(error):
            raise
        first = "cdata" if function == "jmmlsm" else "ydata"
        raise JointModelError(
            f"{error} In {function}, data is ydata and surv_data is cdata, and {first} comes first."
        ) from None
    fit["start_params"] = _start(model, fit.get("start_params"))
    return model.fit(**{"cov_type": "opg", **fit})


def _named(function: str, following: tuple[Any, ...]) -> list[tuple[str, Any]]:
    """Name what follows the formulas: the dict `control`, or options by position."""
    if len(following) == 1 and isinstance(following[0], Mapping | None):
        return list((following[0] or {}).items())
    names = _BY_POSITION[function].split()
    if len(following) > len(names) or not isinstance(following[0], Real | np.bool_):
        raise JointModelError(
            f"control must be a dict such as {{'quadpoint': 6}}, with any other options by "
            f"keyword. Or, as in FastJM 1.6, the formulas may be followed by {', '.join(names)}; "
            f"here they are followed by {len(following)} values, starting with {following[0]!r}."
        )
    return list(zip(names, following, strict=False))


def _sort_options(
    given: list[tuple[str, Any]], for_build: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Translate the options into those of `from_formula` and those of `fit`."""
    found: dict[str, Any] = {}
    for typed, value in given:
        name = str(typed).replace(".", "_").lower()
        name = "time" if name == "ytime" else _RENAMED.get(name, name)
        if name in ("latasso", "lat_asso"):
            if value != "sre":
                raise JointModelError(f'{typed}={value!r} is not offered, only "sre". {_LANDMARK}')
        elif name in ("s", "landmark"):
            if value is not None and value is not False:
                raise JointModelError(f"{typed}={value!r} is refused. {_LANDMARK}")
        elif name in _START_ONLY:
            if name == "opt":
                one_of("opt", value, ("nlminb", "optim"))
        elif name in found:
            raise JointModelError(f"{typed!r} sets {name} a second time. Give it once.")
        elif name in for_build + _FIT:
            # R does not tell 2 from 2.0.
            is_count = name == "n_jobs" and isinstance(value, float) and value.is_integer()
            found[name] = int(value) if is_count else value
        else:
            known = [*_BUILD, *_FIT, *_RENAMED, *_START_ONLY]
            raise JointModelError(
                f"There is no option {typed!r}.{suggest(name, known)} The options are "
                f"{', '.join(known)}."
            )
    return {name: found.pop(name) for name in for_build if name in found}, found


def _start(model: JointModel, start: Any) -> Any:
    """Turn FastJM's list of initial parameters, or an earlier fit, into `start_params`."""
    if isinstance(start, JointResults):
        return start.params
    if not isinstance(start, Mapping) or set(start) & set(model.exog_names):
        return start
    named: dict[str, float] = {}
    for key, value in start.items():
        if not _NOT_A_START.fullmatch(str(key)):
            named |= _start_block(model, str(key), value)
    return named or None


def _flattened(value: Any) -> list[float]:
    """The numbers in R's nested lists, named or not, such as one for each cause and marker."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [number for part in value for number in _flattened(part)]
    return [] if value is None else np.ravel(np.asarray(value, float)).tolist()


def _start_block(model: JointModel, key: str, value: Any) -> dict[str, float]:
    """Name the values of one element of FastJM's list of initial parameters."""
    parameters = model._spec.submodels.parameters
    parts = re.fullmatch(r"(beta|tau|sigma|Sig)(?:List)?|(gamma|nu|alpha|vee)(\d*)", key)
    if parts is None:
        raise JointModelError(
            f"initial_para has {key!r}. It takes beta, tau, sigma, Sig, and gamma, nu or alpha, "
            "and vee, for all causes or with a cause's number; or parameters named as in params."
        )
    block, cause = parts[1] or parts[2], int(parts[3]) if parts[3] else None
    try:
        values = np.array(_flattened(value))
    except (TypeError, ValueError, RecursionError):
        raise JointModelError(f"initial_para[{key!r}] must hold numbers.") from None
    if not len(values):  # NULL, as for the second cause of a fit that has one
        return {}
    if block == "Sig":
        names = [p.name for p in parameters if p.kind in ("variance", "covariance")]
        q = sum(p.kind == "variance" for p in parameters)
        if len(values) == q * q:
            square = values.reshape(q, q)
            if not np.allclose(square, square.T, atol=0):
                raise JointModelError("initial_para['Sig'] must be a symmetric matrix.")
            values = np.concatenate([np.diag(square), square[np.tril_indices(q, -1)]])[: len(names)]
    else:
        kind = _BLOCKS.get(block, "association")
        names = [p.name for p in parameters if p.kind == kind and cause in (None, p.cause)]
        if kind == "association":
            of_scale = model._spec.variance_formula is not None
            names = [n for n in names if (of_scale and n.endswith(".scale")) == (block == "vee")]
    if not names:
        raise JointModelError(
            f"initial_para has {key!r}, but this model has no such parameters. Leave it out."
        )
    if len(values) != len(names):
        raise JointModelError(
            f"initial_para[{key!r}] has {len(values)} values for {len(names)} parameters: "
            f"{', '.join(names)}."
        )
    return dict(zip(names, values.tolist(), strict=True))
