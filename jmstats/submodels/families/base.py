"""The distribution of a marker given its linear predictor η = offset + x'β + z'b."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.statistics import MarkerStatistics, MarkerUnits, summarize_marker
from jmstats.cohort.structure import MarkerStructure
from jmstats.common.arrays import Bools, Floats
from jmstats.submodels.parameters import Parameter

LARGEST_ETA = 300.0  # beyond it an exponential's square would overflow
WIDEST_LOGITS = 40.0  # an SD at which nine chances in ten are within 1% of 0 or 1
SEPARATED_SUBJECTS = (
    "The variance is infinite for the random effects of {name}. This is separation by subject: "
    "they reproduce its every measurement, as when it never changes within subjects, or only in "
    "one direction. Make such a marker a covariate in surv_formula, with start-stop rows if it "
    "changes."
)
_LINK_SLOPES = {
    "identity": lambda eta, mean: np.ones_like(eta),
    "log": lambda eta, mean: mean,
    "logit": lambda eta, mean: mean * (1 - mean),
    "probit": lambda eta, mean: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
}


class Support(NamedTuple):
    """The values that a measurement can take."""

    words: str = "a number"
    least: float = -np.inf
    most: float = np.inf
    is_discrete: bool = False  # if not, the ends are left out
    advice: str = ""  # for a value outside

    def excludes(self, y: Floats) -> Bools:
        if self.is_discrete:
            return (y < self.least) | (y > self.most) | (np.abs(y - np.round(y)) > 1e-7)
        return (y <= self.least) | (y >= self.most)


class Family(ABC):
    """A log density with its derivatives, a mean, draws and a range.

    Arrays have N visits on the last axis, in the user's units, and η may have nodes on an axis
    before that. `extra` (S, N or 1) is whatever else the density depends on: by default the
    family's own parameters, in logs where they are positive.
    """

    title: str  # in a summary
    links: tuple[str, ...] = ("identity",)  # the first is the default
    support = Support()
    ratio: str | None = None  # what exp(β) is called, if it has a meaning
    remark = ""  # on how to read its parameters
    sigma2_is_variance = True  # of a measurement, if it has such a parameter
    at_infinity = ""  # what it means if its shape runs there
    if_run_away = ""  # the cause and the remedy, for the marker {name}
    limiting: type[Family] | None = None  # the family that it then becomes

    # How the left of its formula is read.
    has_trials = False  # cbind(successes, failures), or two labels
    has_grades = False  # ordered levels, whose cut points stand in for an intercept
    can_be_censored = False  # it must then have `shift_rate`

    is_quadratic = False  # in η, so that the integral over b needs no nodes for it
    has_one_mode = True  # whether every subject's posterior is sure to
    has_own_noise = True  # whether single visits confound its variation with the subjects'
    has_latent_scale = False  # whether that variation is fixed, and so the unit of η
    has_em_step = False
    reads_visits = True  # in a pass; if not, each subject's sums of products do
    effect_labels: tuple[str, ...] = ()  # of a random effect ω that divides the precision by exp(ω)

    def __init__(self, marker: MarkerStructure) -> None:
        self.marker = marker

    @classmethod
    def of(cls, marker: MarkerStructure) -> Family:
        return cls(marker)

    @abstractmethod
    def parameters(self, suffix: str) -> list[Parameter]:
        """Declare its s own parameters. `suffix` names the marker, if there is a list of them."""

    @abstractmethod
    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        """Yield the log density with all its constants, then its derivatives.

        Those are by η, and then by each row of `extra` that is estimated. A caller who needs no
        more stops early.
        """

    @abstractmethod
    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        """Minus the second derivative by η, or a positive stand-in that places the nodes."""

    @abstractmethod
    def variance(self, eta: Floats, extra: Floats) -> Floats:
        """Of a measurement about its `mean`."""

    @abstractmethod
    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        """P(Y < y), or P(Y > y) if `upper`, for y in the support."""

    @abstractmethod
    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        """A measurement at each η."""

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        """Of a measurement. It rises with η."""
        return eta

    def inverse_link(self, eta: Floats) -> tuple[Floats, Floats]:
        """The `mean` and its derivative by η, for a family without grades."""
        mean = self.mean(eta, np.empty((0, 1)))
        return mean, _LINK_SLOPES[self.link](eta, mean)

    def working_response(self, rows: MarkerRows | VisitRows) -> Floats:
        """About the η that each measurement suggests by itself. It sets the units and the start."""
        return rows.response

    def shift_rate(self, y: Floats) -> Floats | float:
        """How fast the quantile that lies at y moves with η."""
        raise NotImplementedError

    def extra(
        self, own: Floats, data: Floats | None, effect: Any = 0.0, effect_variance: Any = 0.0
    ) -> Floats:
        """From its parameters (s,), the rows' `for_family`, and a normal law (1, N) of its ω."""
        return own[:, None]

    def own_scores(self, rows: VisitRows, by_extra: Floats) -> Floats:
        """The derivatives (s, N) by its own parameters, from the last of the `terms`."""
        return by_extra

    def has_run_away(self, own: Floats, spread: float) -> bool:
        """Whether no maximum is left to find, given its parameters and the SD of z'b."""
        return False

    def admissible(self, own: Floats) -> Floats:
        """The nearest values that its parameters can take, for a draw from their sampling law."""
        return own

    def atom(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        """P(Y = y)."""
        return np.exp(next(self.terms(y, eta, extra))) if self.support.is_discrete else 0 * eta

    def classes(self, eta: Floats, extra: Floats) -> Floats:
        """The probabilities (levels, ..., N) of its grades, if it has any."""
        return np.empty((0, *eta.shape))

    @property
    def link(self) -> str:
        return self.marker.link or self.links[0]

    @property
    def description(self) -> str:
        return self.title if self.link == "identity" else f"{self.title}, {self.link} link"

    @property
    def typical_values(self) -> dict[str, float]:
        """Of its own parameters, for a simulation that is given none."""
        return {}

    def working_rows(self, rows: MarkerRows) -> MarkerRows:
        """The rows with a response that is about x'β + z'b."""
        working = self.working_response(rows)
        return replace(rows, response=working if rows.offset is None else working - rows.offset)

    def reduce(self, rows: MarkerRows, n_subjects: int) -> MarkerStatistics:
        """Choose working units, and keep of the measurements what a pass needs."""
        statistics = self.summarize(self.working_rows(rows), n_subjects)
        if not self.reads_visits:
            return statistics
        return replace(statistics, visits=self.kept_visits(rows, n_subjects, statistics.units))

    def summarize(self, working: MarkerRows, n_subjects: int) -> MarkerStatistics:
        """Sum `working_rows`. The units may depend on no more than their means and covariances."""
        statistics = summarize_marker(working, n_subjects, self.marker, len(self.parameters("")))
        return replace(statistics, units=self.working_units(working, statistics.units))

    def working_units(self, rows: MarkerRows, units: MarkerUnits) -> MarkerUnits:
        """Add those of its own parameters."""
        return units

    def kept_visits(self, rows: MarkerRows, n_subjects: int, units: MarkerUnits) -> VisitRows:
        return VisitRows.of(rows, n_subjects)

    def start(self, statistics: MarkerStatistics) -> tuple[Floats, Floats]:
        """Working values of its own parameters, and of the random effects' SDs.

        They split the working response's variance by a moment estimate of its share within
        subjects.
        """
        products, counts, units = statistics.products, statistics.counts, statistics.units
        within = products[-1, -1].sum() - (products[0, -1] ** 2 / np.maximum(counts, 1)).sum()
        within = np.clip((within + 0.5) / (np.maximum(counts - 1, 0).sum() + 1), 1e-8, 0.9)
        n_others = len(units.random_map) - 1
        noise = within / 2 if n_others else within
        sds = np.sqrt([1 - within] + [noise / max(n_others, 1)] * n_others)
        own = self.first_guess(statistics, noise * units.sd**2) - units.own_origin
        return np.linalg.solve(units.own_map, own), sds

    def first_guess(self, statistics: MarkerStatistics, noise: float) -> Floats:
        """Of its own parameters (s,), from the working response's variance within subjects."""
        return statistics.units.own_origin

    def log_variance(self, statistics: MarkerStatistics, own: Floats) -> float:
        """Of the η that a typical measurement gives, in working units and at working parameters."""
        units, rows = statistics.units, statistics.visits
        assert rows is not None
        extra = self.extra(units.own_origin + units.own_map @ own, rows.for_family)
        weights = self.weight(rows.response, self.working_response(rows), extra)
        return -float(np.log(np.mean(weights) * units.sd**2))

    def fast_sums(
        self, statistics: MarkerStatistics, subjects: slice, fixed: Floats, own: Floats
    ) -> Any:
        """Something faster than the `VisitSums` of a block of subjects, if it has that."""
        return None
