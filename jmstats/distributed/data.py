"""Dask frames, read and ready to fit."""

from __future__ import annotations

from typing import Any, NoReturn

from jmstats.distributed import frames
from jmstats.distributed.checkpoints import Checkpoint
from jmstats.distributed.fitting import covariance_at, find_maximum
from jmstats.distributed.likelihood import local_optimum
from jmstats.distributed.parts import active_client, together
from jmstats.distributed.reading import check_request, not_on_dask, read_split_study
from jmstats.distributed.results import SplitFit, check_covariance
from jmstats.distributed.shuffling import as_table
from jmstats.errors import ConvergenceWarning, warn
from jmstats.fitting.climbing import Log
from jmstats.fitting.options import FitRequest, read_options
from jmstats.inference.baselines import baseline_law
from jmstats.inference.diagnosis import diagnose
from jmstats.inference.record import FitRecord
from jmstats.parallel.progress import Progress


class SplitData:
    """Has the members of `DataInMemory`."""

    def __init__(self, data: Any, surv_data: Any, arguments: dict[str, Any]) -> None:
        self._tables = {"data": as_table(data, "data")}
        if surv_data is not None:
            self._tables["surv_data"] = as_table(surv_data, "surv_data")
        self._arguments = check_request(self._tables, arguments)
        self._split = read_split_study(self._tables, self._arguments, quiet=False)
        self.spec = self._split.spec

    def dropped(self) -> Any:
        """The rows left out, as a Dask frame. Its `row` and `id` are text."""
        return frames.dropped(self._split)

    def fit(self, request: FitRequest) -> SplitFit:
        """Fit on the active `distributed.Client`, or else on Dask's local scheduler."""
        if request.method in ("pseudo-adaptive", "standard"):
            raise not_on_dask(f'method="{request.method}"')
        if request.n_jobs is not None:
            raise not_on_dask("n_jobs", "Leave it out: the Dask client sets the number of workers.")
        options = read_options(self._split.subjects.empty, request)
        check_covariance(request.cov_type, request.cov_kwds)
        bar = Progress(request.progress, "Fitting", " passes")
        if self._split.subjects.cohorts.client is not active_client():
            self._split = read_split_study(self._tables, self._arguments, quiet=True)
        split, submodels, path = self._split, self.spec.submodels, request.checkpoint
        saved = None if path is None else Checkpoint(path, split.subjects, submodels.names)
        with bar:
            log = Log(options.maxiter, lambda step: bar.advance(str(step)))
            optimum: Any = find_maximum(split.subjects, options, log, request.start_params, saved)

        described = together(_describe, local_optimum(optimum), options, log.steps)
        convergence, law, baselines = described.result
        for note in convergence.notes:
            warn(note, ConvergenceWarning)
        record = FitRecord(
            parameters=submodels.parameters,
            estimates=optimum.layout.to_user(optimum.point.parameters),
            covariance=covariance_at(optimum, request.cov_type, split.sample, convergence.boundary),
            llf=optimum.state.llf,
            baselines=baselines,
            baseline_law=law,
            sample=split.sample,
            convergence=convergence,
        )
        return SplitFit(split, record, optimum)

    def __reduce__(self) -> NoReturn:
        raise not_on_dask("Pickling or copying", "Its data are on the workers; use a fit's save().")


def _describe(optimum: Any, options: Any, steps: Any) -> tuple[Any, ...]:
    convergence = diagnose(optimum, options, steps)
    return convergence, baseline_law(optimum), frames.baselines_without_jumps(optimum)
