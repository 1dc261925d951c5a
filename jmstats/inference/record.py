"""What a fit found, without any subject's rows: all that a summary, a test or a file needs."""

from __future__ import annotations

from dataclasses import dataclass

from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.parameters import Parameter


@dataclass(frozen=True)
class Understated:
    """Standard errors that another covariance shows to be too small."""

    factors: dict[str, float]  # by parameter, the largest first: its error over the one shown
    instead: str  # the kind of that covariance


@dataclass(frozen=True)
class Covariance:
    """An estimate of the covariance of the parameters."""

    kind: str  # "opg", "observed", "robust", "bootstrap" or "posterior"
    matrix: Floats  # (P, P); NaN for a parameter that the data do not determine
    description: str  # for the summary, such as "robust, 12 groups"
    notes: tuple[str, ...]  # the warnings it gave
    understated: Understated | None = None


@dataclass(frozen=True)
class BaselineJumps:
    """One cause's baseline hazard at its E event times, sorted by stratum and then by time.

    For a parametric one, a jump is the rise of the cumulative hazard since the time before.
    """

    stratum: Ints  # (E,), all 0 without strata
    time: Floats  # (E,)
    events: Ints  # (E,)
    log_hazard: Floats  # (E,) the jumps at covariates 0; in logs, as 0 may be far from the data
    first_time: Floats  # (strata,) the earliest entry, or 0
    last_time: Floats  # (strata,) the end of follow-up
    centre: Floats  # (r, strata) the covariates at which the baseline is best determined
    trend: Floats  # (P, E) of the reference trajectory's log hazard by each parameter, or (0, E)
    log_errors: Floats | None = None  # (E,) of the log cumulative hazard, once they are worked out


@dataclass(frozen=True)
class BaselineLaw:
    """How the centred baselines vary with the estimates; see `inference.draws`.

    Its A coefficients belong to Legendre polynomials in the rank of the event times.
    """

    sizes: tuple[int, ...]  # the number of polynomials, by cause; 0 for a parametric one
    response: Floats  # (A, P) to the estimates
    root: Floats  # (A, A') times its transpose, the variance beyond that of the event counts


@dataclass(frozen=True)
class Sample:
    """The size of the data behind a fit."""

    n_subjects: int
    n_measurements: tuple[int, ...]  # by marker
    n_events: tuple[int, ...]  # by cause
    dropped: tuple[str, ...]  # one sentence for each reason that rows were left out
    fingerprint: str  # equal for fits to the same outcomes, in any row order
    covariate_sds: dict[str, float] | None = None  # of those in the hazards, if that was recorded


FEW_COVARIANCES = 3  # more of them at a limit are not named one by one


@dataclass(frozen=True)
class Convergence:
    """How the maximum was sought."""

    method: str  # "adaptive", "pseudo-adaptive" or "standard"
    nodes: tuple[int, int]  # the fewest and most along one dimension; (0, 0) with no integral
    tol: float
    converged: bool
    n_iter: int
    distance: float  # to the maximum, in standard errors
    history: dict[str, list[float | int | str]]  # columns, with a row for each iteration
    boundary: tuple[str, ...]  # parameters at a limit: 0, a correlation of ±1, or infinity
    notes: tuple[str, ...]  # the warnings it gave
    point_error: float | None = None  # of quasi-Monte Carlo, in standard errors
    engine: str | None = None  # "NumPy" or "numba", if that was recorded


@dataclass(frozen=True)
class Mixing:
    """ArviZ's diagnostics of the chains, each (P,)."""

    r_hat: Floats
    ess_bulk: Floats
    ess_tail: Floats


@dataclass(frozen=True)
class Posterior:
    """C chains of D draws. Predictions use S of them, which have their baselines too."""

    draws: Floats  # (C, D, P) in the user's units
    statistics: Floats  # (C, D, 3) the log density, the chance of acceptance, and the passes
    chosen: Ints  # (S,) among the C·D
    log_jumps: tuple[Floats, ...]  # by cause (S, E) as `BaselineJumps.log_hazard`; (S, 0) if none
    tune: int
    error: float  # of the log-likelihood, as its SD over the posterior
    mixing: Mixing | None  # unless ArviZ was missing

    @property
    def pooled(self) -> Floats:
        """(C·D, P)."""
        return self.draws.reshape(-1, self.draws.shape[2])


@dataclass(frozen=True)
class FitRecord:
    """Estimates in the user's units, in the order of `parameters`."""

    parameters: tuple[Parameter, ...]
    estimates: Floats  # (P,)
    covariance: Covariance
    llf: float
    baselines: tuple[BaselineJumps, ...]
    baseline_law: BaselineLaw
    sample: Sample
    convergence: Convergence
    priors: tuple[str, ...] = ()  # each parameter's in words, unless this is maximum likelihood
    posterior: Posterior | None = None  # whose means and covariance the estimates then are

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]
