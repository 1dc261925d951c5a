"""The likelihood, the EM step and the metric of a fit in memory, over the parts of a cohort."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.distributed.parts import Local, Round, Spread, together
from jmstats.distributed.replay import BACKWARDS, answer
from jmstats.distributed.sorting import SortedSubjects
from jmstats.distributed.vectors import Space, Vector
from jmstats.fitting.driver import Moves, Optimum
from jmstats.fitting.em import em_step
from jmstats.fitting.score_information import ScoreInformation
from jmstats.integration.rules import Rule
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.submodels.baselines import free_baselines, split_jumps
from jmstats.submodels.layout import Layout


@dataclass
class SplitEvaluation:
    """A `Evaluation` whose arrays are on the workers."""

    point: Vector
    llf: float
    gradient: Vector
    row_relative_hazard: Spread
    risk_set_sums: Spread
    nodes: Spread
    posteriors: Spread | None
    orders: set[tuple[int, ...]]

    def local(self) -> Local:
        arrays = (
            self.gradient,
            self.row_relative_hazard,
            self.risk_set_sums,
            self.nodes,
            self.posteriors,
        )
        return Local(Evaluation, self.point, self.llf, *arrays)


@dataclass(frozen=True)
class SplitLikelihood:
    """What the driver asks of a `Likelihood`."""

    subjects: SortedSubjects
    layout: Layout
    rule: Rule
    space: Space
    on_leaving: Callable[[SplitEvaluation], None] | None = None  # sees the start of each pass

    @property
    def n_subjects(self) -> int:
        return self.subjects.n_subjects

    def local(self) -> Local:
        return Local(Likelihood, self.subjects.cohorts, self.layout, self.rule)

    def with_rule(self, rule: Rule) -> SplitLikelihood:
        return replace(self, rule=rule)

    def vector(self, function: Callable[..., Floats], *arguments: Any) -> Vector:
        """Run a function of the core that returns a point or a gradient."""
        made = together(_as_vector, Local(function, *arguments), self.layout.size, held=1)
        return self.space.vector(made.result, made.held()[0])

    def evaluate(
        self,
        point: Vector,
        near: SplitEvaluation | None = None,
        *,
        adapt: bool = True,
        posteriors: bool = False,
    ) -> SplitEvaluation:
        """Make a pass, which is too dear to replay.

        The hazard accrued in earlier parts is found beforehand. The later parts' share of the risk
        sets is added afterwards, as the gradient is linear in it.
        """
        if near is not None and self.on_leaving is not None:
            self.on_leaving(near)
        outlines = self.subjects.outlines
        earlier = answer(Round(_accrue, outlines, point).reports)
        start = None if near is None else near.nodes
        made = Round(_pass, self, point, start, adapt, posteriors, held=6, answers=earlier)
        points, gradients, row_relative_hazard, risk_set_sums, nodes, details = made.held()
        llfs, scores, orders = zip(*made.results, strict=True)
        later = [
            [v for call, v in own.items() if call[0] == BACKWARDS] for own in answer(made.reports)
        ]
        with np.errstate(all="ignore"):
            score = np.sum(scores, axis=0)
            llf = sum(llfs) if np.isfinite(sum(llfs) + np.sum(later)) else np.nan
        gradients, risk_set_sums = Round(
            _add_later,
            outlines,
            points,
            gradients,
            risk_set_sums,
            outlines.like(later),
            score,
            held=2,
        ).held()
        return SplitEvaluation(
            self.space.vector(point.parameters, points),
            llf,
            self.space.vector(score, gradients),
            row_relative_hazard,
            risk_set_sums,
            nodes,
            details if posteriors else None,
            set().union(*orders),
        )


@dataclass(frozen=True)
class SplitInformation:
    """What the driver asks of a `ScoreInformation`."""

    likelihood: SplitLikelihood
    parts: Spread | Local
    inverse: Floats

    @classmethod
    def at(
        cls, likelihood: SplitLikelihood, state: SplitEvaluation, like: Any = None
    ) -> SplitInformation:
        made = together(_metric, likelihood, state, like, held=1)
        return cls(likelihood, made.held()[0], made.result)

    def local(self) -> Spread | Local:
        return self.parts

    def given_parameters(self) -> SplitInformation:
        return replace(self, parts=Local(ScoreInformation.given_parameters, self.parts))

    def solve(self, gradient: Vector) -> Vector:
        return self.likelihood.vector(ScoreInformation.solve, self, gradient)

    def length(self, step: Vector, *, padded: bool = True) -> float:
        step.store()  # each step is built of those before it, which would otherwise all be kept
        return float(together(_length, self, step, padded).result)


def local_optimum(optimum: Optimum) -> Local:
    return Local(
        Optimum,
        optimum.likelihood,
        optimum.state,
        optimum.metric,
        optimum.distance,
        optimum.stopped,
    )


def _em_step(likelihood: SplitLikelihood, state: SplitEvaluation) -> Vector:
    return likelihood.vector(em_step, likelihood, state)


MOVES = Moves(_em_step, SplitInformation.at)


def _as_vector(vector: Floats, size: int) -> tuple[Floats, Floats]:
    return vector[:size].copy(), vector


def _accrue(outline: Cohort, point: Floats) -> None:
    for baseline in free_baselines(point, outline).values():
        baseline.exposure(slice(0))


def _pass(likelihood: Likelihood, point: Floats, start: Any, adapt: bool, posteriors: bool) -> Any:
    nothing = point[:0]
    near = None if start is None else Evaluation(nothing, np.nan, nothing, nothing, (), start, None)
    made = likelihood.evaluate(point, near, adapt=adapt, posteriors=posteriors)
    sums = made.llf, made.gradient[: likelihood.layout.size].copy(), made.orders
    return (
        sums,
        point,
        made.gradient,
        made.row_relative_hazard,
        made.risk_set_sums,
        made.nodes,
        made.posteriors,
    )


def _add_later(
    outline: Cohort, point: Floats, gradient: Floats, risk_set_sums: Any, later: Any, score: Floats
) -> tuple[None, Floats, Any]:
    gradient = np.concatenate([score, gradient[len(score) :]])
    for k, part in split_jumps(gradient, outline).items():
        part -= np.exp(split_jumps(point, outline)[k]) * later[k].item()
    return None, gradient, tuple(sums + later[k].item() for k, sums in enumerate(risk_set_sums))


def _metric(
    likelihood: Likelihood, state: Evaluation, like: Any
) -> tuple[Floats, ScoreInformation]:
    metric = ScoreInformation.at(likelihood, state, like)
    return metric.inverse, metric


def _length(metric: ScoreInformation, step: Floats, padded: bool) -> float:
    return metric.length(step, padded=padded)
