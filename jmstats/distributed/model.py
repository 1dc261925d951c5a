"""The joint model of Dask frames."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NoReturn

from jmstats.distributed import frames
from jmstats.distributed.checkpoints import Checkpoint
from jmstats.distributed.fitting import covariance_at, find_maximum
from jmstats.distributed.likelihood import local_optimum
from jmstats.distributed.parts import active_client, together
from jmstats.distributed.reading import check_request, not_on_dask, read_split_study
from jmstats.distributed.results import DaskResults, check_covariance
from jmstats.distributed.shuffling import as_dask
from jmstats.errors import ConvergenceWarning, warn
from jmstats.fitting.options import read_options
from jmstats.fitting.search import Log
from jmstats.inference.baselines import baseline_law
from jmstats.inference.diagnosis import diagnose
from jmstats.inference.record import FitRecord
from jmstats.model import JointModel, describe_step
from jmstats.parallel.workers import Progress


class DaskModel(JointModel):
    """What `JointModel.from_formula` returns for Dask frames."""

    def __init__(self, data: Any, surv_data: Any, arguments: dict[str, Any]) -> None:
        self._tables = {"data": as_dask(data, "data")}
        if surv_data is not None:
            self._tables["surv_data"] = as_dask(surv_data, "surv_data")
        self._arguments = check_request(self._tables, arguments)
        self._split = read_split_study(self._tables, self._arguments, quiet=False)
        super().__init__(self._split.spec)

    @property
    def dropped(self) -> Any:
        """The rows left out, as a Dask frame. Its `row` and `id` are text."""
        return frames.dropped(self._split)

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
    ) -> DaskResults:
        """Fit on the active `distributed.Client`, or else on Dask's local scheduler.

        The arguments are those of `JointModel.fit`.
        """
        if method in ("pseudo-adaptive", "standard"):
            raise not_on_dask(f'method="{method}"')
        if n_jobs is not None:
            raise not_on_dask("n_jobs", "Leave it out: the Dask client sets the number of workers.")
        options = read_options(self._split.subjects.empty, method, quadpoint, tol, maxiter)
        check_covariance(cov_type, cov_kwds)
        bar = Progress(progress, "Fitting", " passes")
        if self._split.subjects.cohorts.client is not active_client():
            self._split = read_split_study(self._tables, self._arguments, quiet=True)
            self._spec = self._split.spec
        split, names = self._split, self.exog_names
        saved = None if checkpoint is None else Checkpoint(checkpoint, split.subjects, names)
        with bar:
            log = Log(options.maxiter, lambda step: bar.advance(describe_step(step)))
            optimum: Any = find_maximum(
                split.subjects, self._parameters, options, log, start_params, saved
            )

        described = together(
            _describe, local_optimum(optimum), self._parameters, options, log.steps
        )
        convergence, law, baselines = described.result
        for note in convergence.notes:
            warn(note, ConvergenceWarning)
        record = FitRecord(
            parameters=self._parameters,
            estimates=optimum.likelihood.layout.to_user(optimum.state.point.parameters),
            covariance=covariance_at(
                optimum, cov_type, self._parameters, split.sample, convergence.boundary
            ),
            llf=optimum.state.llf,
            baselines=baselines,
            baseline_law=law,
            sample=split.sample,
            convergence=convergence,
        )
        return DaskResults(self, record, optimum, split)

    def _data(self, purpose: str) -> NoReturn:
        raise not_on_dask(purpose, "Use a fit to pandas frames, such as a sample of the subjects.")

    def __reduce__(self) -> NoReturn:
        raise not_on_dask("Pickling or copying", "Its data are on the workers; use a fit's save().")


def _describe(found: Any, parameters: Any, options: Any, steps: Any) -> tuple[Any, ...]:
    convergence = diagnose(found, parameters, options, steps)
    return convergence, baseline_law(found), frames.baselines_without_jumps(found)
