"""One-call fits in the words of the R package FastJM."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jmstats.errors import JointModelError
from jmstats.formula import suggest
from jmstats.model import JointModel, callers_variables
from jmstats.options import one_of
from jmstats.results import JointResults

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
_REFUSED = {"s": _LANDMARK, "landmark": _LANDMARK}
_BLOCKS = {"beta": "fixed", "tau": "scale", "sigma": "sigma2", "gamma": "hazard"}


def jmcs(
    ydata: Any,
    cdata: Any,
    long_formula: str,
    random: str,
    surv_formula: str | Sequence[str],
    control: Mapping[str, Any] | None = None,
    **options: Any,
) -> JointResults:
    """Build and fit a joint model of one marker, from its visits `ydata` and survival `cdata`.

    `control` and `options` take FastJM's options, with `_` for `.`, and the keywords of
    `JointModel.from_formula` and `fit`. `tol` is a distance in standard errors.

    The standard errors are FastJM's (`cov_type="opg"`), which are too small under strong
    associations. `with_cov("observed")` gives those of `JointModel.fit`.
    """
    build, fit = _sort_options(control, options, callers_variables())
    return _fit(
        JointModel.from_formula(long_formula, surv_formula, random, ydata, cdata, **build), fit
    )


def mvjmcs(
    ydata: Any,
    cdata: Any,
    long_formula: str | Sequence[str],
    random: str | Sequence[str],
    surv_formula: str | Sequence[str],
    control: Mapping[str, Any] | None = None,
    **options: Any,
) -> JointResults:
    """As `jmcs`, for a list of markers."""
    build, fit = _sort_options(control, options, callers_variables())
    formulas = [long_formula] if isinstance(long_formula, str) else long_formula
    return _fit(JointModel.from_formula(formulas, surv_formula, random, ydata, cdata, **build), fit)


def jmmlsm(
    cdata: Any,
    ydata: Any,
    long_formula: str,
    surv_formula: str | Sequence[str],
    variance_formula: str,
    random: str,
    control: Mapping[str, Any] | None = None,
    **options: Any,
) -> JointResults:
    """As `jmcs`, with a residual variance for each subject. The survival table comes first."""
    build, fit = _sort_options(control, options, callers_variables())
    build["variance_formula"] = variance_formula
    return _fit(
        JointModel.from_formula(long_formula, surv_formula, random, ydata, cdata, **build), fit
    )


def _sort_options(
    control: Mapping[str, Any] | None, options: Mapping[str, Any], context: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Translate the options into those of `from_formula` and those of `fit`."""
    if not isinstance(control, Mapping | None):
        raise JointModelError(
            f"control must be a dict such as {{'quadpoint': 6}}, not {control!r}. Give other "
            "options by keyword."
        )
    found: dict[str, Any] = {}
    for typed, value in [*(control or {}).items(), *options.items()]:
        name = str(typed).replace(".", "_").lower()
        name = "time" if name == "ytime" else _RENAMED.get(name, name)
        if name in ("latasso", "lat_asso"):
            if value != "sre":
                raise JointModelError(f'{typed}={value!r} is not offered, only "sre". {_LANDMARK}')
        elif name in _REFUSED:
            if value is not None and value is not False:
                raise JointModelError(f"{typed}={value!r} is refused. {_REFUSED[name]}")
        elif name in _START_ONLY:
            if name == "opt":
                one_of("opt", value, ("nlminb", "optim"))
        elif name in found:
            raise JointModelError(f"{typed!r} sets {name} a second time. Give it once.")
        elif name in _BUILD + _FIT:
            found[name] = value
        else:
            known = [*_BUILD, *_FIT, *_RENAMED, *_START_ONLY]
            raise JointModelError(
                f"There is no option {typed!r}.{suggest(name, known)} The options are "
                f"{', '.join(known)}."
            )
    build = {name: found.pop(name) for name in _BUILD if name in found}
    if build.get("context") is None:
        build["context"] = context
    return build, found


def _fit(model: JointModel, options: dict[str, Any]) -> JointResults:
    start = options.get("start_params")
    if isinstance(start, Mapping) and not set(start) & set(model.exog_names):
        blocks = [_start_block(model, str(key), value) for key, value in start.items()]
        options["start_params"] = {name: value for block in blocks for name, value in block.items()}
    return model.fit(**{"cov_type": "opg", **options})  # as FastJM


def _start_block(model: JointModel, key: str, value: Any) -> dict[str, float]:
    """Name the values of one element of FastJM's list of initial parameters."""
    parameters = model._parameters
    parts = re.fullmatch(r"(beta|tau|sigma|Sig)|(gamma|nu|alpha|vee)(\d+)", key)
    if parts is None:
        raise JointModelError(
            f"initial_para has {key!r}. It takes beta, tau, sigma, Sig, and for each cause k "
            "gammak, nuk or alphak, and veek; or parameters named as in params."
        )
    block, cause = parts[1] or parts[2], int(parts[3]) if parts[3] else None
    try:
        # A list of markers has a vector for each.
        pieces = value if isinstance(value, list | tuple) else [value]
        values = np.concatenate([np.ravel(np.asarray(piece, float)) for piece in pieces])
    except (TypeError, ValueError):
        raise JointModelError(f"initial_para[{key!r}] must hold numbers, not {value!r}.") from None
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
        names = [p.name for p in parameters if p.kind == kind and p.cause == cause]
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
