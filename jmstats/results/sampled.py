"""Sample a posterior from rows in memory, and keep what its checks need of each subject."""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np

from jmstats import compiled
from jmstats.common.arrays import Floats
from jmstats.errors import ConvergenceWarning, holding_warnings, warn
from jmstats.fitting.driver import Optimum
from jmstats.fitting.options import FitRequest, read_options
from jmstats.inference.posterior import posterior_record
from jmstats.inference.record import FitRecord
from jmstats.inference.residuals import in_study_order
from jmstats.likelihood.part import subject_blocks
from jmstats.parallel.progress import Progress
from jmstats.parallel.workers import threads
from jmstats.results.fits import COMPILING, DataInMemory, FitInMemory, work_of_fit
from jmstats.sampling.options import SampleRequest, read_plan
from jmstats.sampling.sampler import at_mode, sample
from jmstats.submodels.layout import Layout
from jmstats.tables.study import Study

_TOL = 0.02  # standard errors; the mode only starts the chains, and its rule is checked again
_DRAWS_A_FIT = 30  # that cost about as much


class SampledInMemory(FitInMemory):
    def __init__(
        self, study: Study, record: FitRecord, optimum: Optimum, llfs: Floats, stride: int
    ) -> None:
        """`llfs` (C, ·, n) are the subjects' log-likelihoods at every `stride`-th draw."""
        super().__init__(study, record, optimum)
        self.llfs, self.stride = llfs, stride

    def record_with_baseline_errors(self) -> FitRecord:
        return self.record


def sample_posterior(data: DataInMemory, request: SampleRequest) -> SampledInMemory:
    cohort, layout = data.cohort, Layout(data.cohort)
    plan, n_threads = read_plan(request, layout.size, len(subject_blocks(cohort, layout)))
    total = len(plan.rngs) * (plan.tune + plan.draws)
    refine = None if data.followed is None else lru_cache(1)(data.followed.on_finer_grid)
    priors = "default" if request.priors is None else request.priors
    search = FitRequest(
        "adaptive", None, _TOL, 1000, None, "opg", None, request.n_jobs, False, None, priors
    )
    with Progress(request.progress, "Sampling", " draws", total) as bar:
        work = work_of_fit(cohort, layout, read_options(cohort, layout, search).by_points)
        compiled.choose(work * max(total // _DRAWS_A_FIT, 1), partial(bar.announce, COMPILING))
        with holding_warnings():  # the mode's troubles show in the chains, if they matter
            fit = data.fit(search)
        with threads(n_threads) as mapper:
            mode = fit.optimum.run_by(mapper)
            run = sample(at_mode(mode), plan, refine, bar.advance)
            record, optimum = posterior_record(fit.record, mode, run, plan)
    for note in record.convergence.notes:
        warn(note, ConvergenceWarning)
    for note in record.covariance.notes:
        warn(note)
    llfs = in_study_order(cohort, np.array([own.llfs for own in run.chains]))
    return SampledInMemory(data.study, record, optimum, llfs, run.stride)
