"""The joint model: formulas and data, ready to fit."""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jmstats.errors import JointModelError
from jmstats.fitting.options import FitRequest
from jmstats.parallel.workers import serial_blas
from jmstats.results import JointResults
from jmstats.results.fits import DataInMemory, SavedFit, without_rows
from jmstats.results.joint_posterior import JointPosterior
from jmstats.results.sampled import sample_posterior
from jmstats.results.storage import read_fit
from jmstats.sampling.options import SampleRequest
from jmstats.tables.reading import read_study
from jmstats.tables.specification import Specification


def callers_variables() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this one."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class JointModel:
    """Mixed models for markers, joined to a hazard model for each cause of an event.

    Build one with `JointModel.from_formula`.
    """

    def __init__(self, spec: Specification, data: Any = None) -> None:
        if not isinstance(spec, Specification):
            raise JointModelError("Build a model with JointModel.from_formula(...).")
        self._spec, self._data = spec, data

    @classmethod
    def from_formula(
        cls,
        long_formula: str | Sequence[str],
        surv_formula: str | Sequence[str],
        random: str | Sequence[str],
        data: Any,
        surv_data: Any = None,
        *,
        family: str | Sequence[str] = "gaussian",
        time: str | None = None,
        variance_formula: str | Sequence[str | None] | None = None,
        association: str | Sequence[str] | Mapping[str, Any] | None = "shared",
        independent_markers: bool = False,
        baseline: str | Sequence[str] = "unspecified",
        knots: int | Sequence[Any] | None = None,
        transformation: float = 0,
        truncation: str = "entrants",
        recurrent: Any = None,
        censor: Any = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> JointModel:
        """Build a model from R formulas and tables, which are never changed.

        Parameters
        ----------
        long_formula
            The marker and its fixed effects, `"log(bili) ~ year + sex"`, or a list for a
            multivariate model. Its left may be `cbind(successes, failures)` or
            `censored(y, lower=0.5)`, and its right may hold `offset()`, and `locf(dose)` for a
            time-varying covariate that keeps its value until the next visit.
        surv_formula
            `"Surv(time, status) ~ age"` or `"Surv(entry, exit, status) ~ age"`, which may hold
            `strata()`, `offset()` and, for an effect that changes with time, `tt(sex:log(time))`.
            A list gives each cause its own covariates. For an event between two visits,
            `"Surv(left, right, type='interval2') ~ age"`.
        random
            The random effects and the subject's id, `"~ year | id"`, or a list, one for each
            marker. `||` makes them uncorrelated.
        data
            A row for each visit: a pandas or polars frame, or an Arrow table. With a Dask frame,
            the rows stay on the workers and the fit runs there.
        surv_data
            A row for each subject, or for each interval. Without it the survival columns are in
            `data`, repeated on a subject's rows.
        family
            `"gaussian"`, `"binomial"`, `"binomial(link='probit')"`, `"poisson"`,
            `"negative-binomial"`, `"ordinal"`, `"student"`, `"gamma"` or `"beta"`. A list gives
            each marker its own.
        time
            The column of visit times. By default, the only variable left of the bar in `random`.
        variance_formula
            `"~ year"` gives a location-scale model: the log residual variance has these terms, and
            a random intercept of its own. It is for every normal marker, unless a list gives each
            marker its own or None.
        association
            The association structure: `"shared"` (the random effects), None to fit the submodels
            apart, or a formula over `value`, `slope`, `acceleration`, `deviation`, `area` and
            `cumulative`, such as `"~ value(lag=1) + area(window=2) + value:sex"`. A dict by
            response gives each marker its own; one that it leaves out has none.
        independent_markers
            Whether the random effects of different markers are uncorrelated.
        baseline
            The baseline hazard: `"unspecified"`, `"weibull"`, `"piecewise"` (constant between
            knots) or `"spline"` (cubic, for its log). A list gives each cause its own.
        knots
            The interior knots of the baseline, or their number. By default they lie at quantiles
            of the event times. A flat list of numbers is always times, for all causes; give each
            cause its own as in `[[2, 5], [4]]` or `[None, 3]`.
        transformation
            ρ, with which survival is (1 + ρH)^(-1/ρ): 0 gives proportional hazards and 1
            proportional odds. For one cause.
        truncation
            Under left truncation, among whom the random effects are normal: the `"entrants"`, or
            the `"population"` at time 0, of which the entrants are the survivors.
        recurrent
            The status of a cause that may recur, in start-stop rows. It brings a frailty, which
            the other causes share.
        censor
            The status that means censored. By default 0 or False.
        missing
            `"drop"` or `"raise"`.
        context
            Variables and functions for the formulas. By default the caller's.

        Returns
        -------
        JointModel

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> model = jm.JointModel.from_formula(
        ...     "log(bili) ~ year", "Surv(years, status) ~ age", "~ year | id", long, surv,
        ...     association="value",
        ... )
        >>> model.exog_names[2:6]
        ['cause1.age', 'cause2.age', 'assoc1.value', 'assoc2.value']
        """
        arguments: dict[str, Any] = {
            "long_formula": long_formula,
            "surv_formula": surv_formula,
            "random": random,
            "family": family,
            "time": time,
            "variance_formula": variance_formula,
            "association": association,
            "independent_markers": independent_markers,
            "baseline": baseline,
            "knots": knots,
            "transformation": transformation,
            "truncation": truncation,
            "recurrent": recurrent,
            "censor": censor,
            "missing": missing,
            "context": callers_variables() if context is None else context,
        }
        if _is_dask(data) or _is_dask(surv_data):
            from jmstats.distributed.results import SplitData

            split = SplitData(data, surv_data, arguments)
            return cls(split.spec, split)
        with serial_blas:  # its idle threads would spin on into the fit
            study = read_study(data=data, surv_data=surv_data, **arguments)
        return cls(study.spec, DataInMemory(study))

    def __repr__(self) -> str:
        spec = self._spec
        family = ", ".join(spec.families) * (set(spec.families) != {"gaussian"})
        parts = *spec.long_formulas, family, *spec.surv_formulas, spec.events.as_typed()
        return f"<JointModel: {'; '.join(filter(None, parts))}>"

    @property
    def endog_names(self) -> str:
        """The markers' responses, as typed."""
        return ", ".join(marker.response for marker in self._spec.structure.markers)

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters, in the order of `params`."""
        return [parameter.name for parameter in self._spec.submodels.parameters]

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out, with the columns table, row, id, marker and reason."""
        return self._rows("dropped").dropped()

    def fit(
        self,
        *,
        method: str = "adaptive",
        quadpoint: int | None = None,
        tol: float = 1e-3,
        maxiter: int = 1000,
        start_params: Any = None,
        cov_type: str = "observed",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        priors: Mapping[str, Any] | str | None = None,
    ) -> JointResults:
        """Find the maximum of the likelihood, or with `priors` the mode of the posterior.

        Parameters
        ----------
        method
            `"adaptive"` chooses each subject's nodes of integration. `"pseudo-adaptive"` and
            `"standard"` are the rules of Li et al. (2022).
        quadpoint
            The nodes along each dimension: by default 6 for `"pseudo-adaptive"` and 20 for
            `"standard"`. For `"adaptive"` it is the least number.
        tol
            Stop when the maximum is closer than this many standard errors.
        maxiter
            The most iterations.
        start_params
            All parameters in the order of `params`, or a dict or Series of some by name.
        cov_type, cov_kwds
            The kind of standard errors, as in `JointResults.with_cov`, and a dict of its options.
            FastJM's are those of `"opg"`, which are faster but too small under strong associations.
        n_jobs
            Threads for a large cohort; by default the cores at hand. No result depends on it.
        progress
            `"auto"` shows a bar in a terminal or notebook once the fit proves long.
        checkpoint
            For Dask frames: a file to write the fit's progress to, and to resume from if it exists.
        priors
            `"default"`, or a dict as in `sample`. They keep the estimates finite under separation,
            and the covariance of the random effects clear of singular.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> model = jm.JointModel.from_formula(*formulas, long, surv)
        >>> res = model.fit(cov_type="robust")
        >>> print(res.converged, round(res.llf))
        True -2391
        """
        search = method, quadpoint, tol, maxiter, start_params
        request = FitRequest(*search, cov_type, cov_kwds, n_jobs, progress, checkpoint, priors)
        return JointResults(self, self._rows("fit").fit(request))

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 150,
        chains: int = 4,
        priors: Mapping[str, Any] | str | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> JointPosterior:
        """Draw from the posterior of the parameters, with the random effects integrated out.

        An interrupt returns the draws so far, once the tuning is over.

        Parameters
        ----------
        draws, tune, chains
            Each of the `chains` discards `tune` draws while it adapts, and then keeps `draws`.
        priors
            Frozen distributions of `scipy.stats` by parameter name, or by a pattern in which `*`
            is any text. `"ridge"` shrinks the coefficients that it matches by a common amount, as
            in `{"assoc*": "ridge"}`. The rest have weak defaults, which the summary prints.
        seed
            The same seed gives the same draws.
        n_jobs
            Processes for the chains, or threads in a large cohort; by default the cores at hand.
            No draw depends on it.
        progress
            `"auto"` shows a bar in a terminal or notebook once the run proves long.

        Returns
        -------
        JointPosterior

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = sim = jm.simulate(100, causes=1, random_effects=1, seed=1)
        >>> model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        >>> post = model.sample(seed=1)
        >>> post.draws.shape
        (4000, 8)
        """
        if not isinstance(data := self._rows("sample"), DataInMemory):
            raise JointModelError(
                "sample is not available for Dask frames. In so large a cohort the posterior is "
                "normal about its mode: use fit(priors=...), or pass pandas frames (.compute())."
            )
        request = SampleRequest(draws, tune, chains, priors, seed, n_jobs, progress)
        return JointPosterior(self, sample_posterior(data, request))

    def _rows(self, purpose: str) -> Any:
        if self._data is None:
            raise without_rows(purpose)
        return self._data


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> Any:
    """Open a saved fit or posterior.

    Parameters
    ----------
    path
        A file that `save` wrote, in this release or an earlier one.
    context
        Your own functions and variables that its formulas need. Otherwise they may call only the
        package's transforms.

    Returns
    -------
    JointResults or JointPosterior
        It prints, tests and predicts, but holds no patients.

    Examples
    --------
    >>> import jmstats as jm
    >>> long, surv = jm.datasets.load_pbc()
    >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
    >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "pbc.jm"))
    ...     loaded = jm.load(pathlib.Path(folder, "pbc.jm"))
    >>> loaded.params.equals(res.params)
    True
    """
    spec, record = read_fit(path, context)
    kind = JointResults if record.posterior is None else JointPosterior
    return kind(JointModel(spec), SavedFit(spec, record))


def _is_dask(table: Any) -> bool:
    return isinstance(table, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))
