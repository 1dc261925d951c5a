"""Every model's log-likelihood, one subject at a time, from the reported parameters alone."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal

import jmstats as jm

KNOTS = [1.0, 2.0]
POINTS, WEIGHTS = leggauss(12)


def cohort(n, seed, causes=1, entry=False, split=False, recurs=False, intervals=False):
    """Data that are only roughly from the models. Under `recurs`, status 1 is the recurrence."""
    rng, visits, rows = np.random.default_rng(seed), [], []
    while (i := len({row[0] for row in rows})) < n:
        b, frailty, sd = rng.normal(0, [0.8, 0.3]), rng.normal(0, 0.8), np.exp(rng.normal(-1, 0.4))
        x, group, first = rng.normal(), "ab"[i % 2], rng.uniform(0, 1.5) * entry * (i % 5 > 0)
        end = (
            2.8 * rng.weibull(1.4) * np.exp(-(0.4 * x + 0.6 * b[0] + 0.4 * frailty * recurs) / 1.4)
        )
        stop = min(end, rng.uniform(2.2, 4))
        if stop <= first:
            continue
        status = (end == stop) * (recurs + rng.integers(1, causes + 1))
        visits += [
            (i, t, x, 5 + 0.3 * t + 0.2 * x + b @ [1, t] + rng.normal(0, sd))
            for t in np.arange(first, stop, 0.3)
        ]
        count = recurs * rng.poisson((stop - first) * np.exp(frailty + 0.3 * b[0] - 0.5))
        cuts = [(t, 1) for t in rng.uniform(first, stop, count)]
        cuts += [(rng.uniform(first, stop), 0)] * split
        for t, ending in [*sorted(cuts), (stop, status)]:
            rows.append((i, first, t, ending, x + split * rng.normal(0, 0.5), group))
            first = t
    surv = pd.DataFrame(rows, columns=["id", "start", "stop", "status", "w", "group"])
    if intervals:  # every fourth event is exact, and the first interval is open on the left
        is_inexact = (surv.status > 0) & (surv.id % 4 > 0)
        surv["left"] = surv.stop.where(~is_inexact, np.floor(surv.stop / 0.7) * 0.7)
        surv["stop"] = surv.stop.where(~is_inexact, surv.left + 0.7)
        surv["right"] = surv.stop.where(surv.status > 0)
    return pd.DataFrame(visits, columns=["id", "t", "x", "y"]), surv


def _hermite(order, dimension):
    x, w = hermegauss(order)
    index = np.indices((order,) * dimension).reshape(dimension, -1).T
    return x[index], (w / w.sum())[index].prod(axis=1)


@dataclass
class Model:
    long: pd.DataFrame
    surv: pd.DataFrame
    baseline: object = "weibull"
    association: object = "value"
    slope: bool = False  # a random one
    strata: bool = False
    options: dict = field(default_factory=dict)

    def build(self, tables=lambda table: table):
        ends = "left, right, type='interval2'" if "left" in self.surv else "start, stop, status"
        has_knots = {"piecewise", "spline"} & set(np.ravel(self.baseline))
        return jm.JointModel.from_formula(
            "y ~ t + x",
            f"Surv({ends}) ~ w" + " + strata(group)" * self.strata,
            "~ t | id" if self.slope else "~ 1 | id",
            data=tables(self.long),
            surv_data=tables(self.surv),
            time="t",
            association=self.association,
            baseline=self.baseline,
            knots=KNOTS if has_knots else None,
            **self.options,
        )

    def _measure(self, p, jumps, cause, group):
        """A cause's baseline: its hazard at a time, and nodes and masses over (a, b]."""
        kind = self.baseline if isinstance(self.baseline, str) else self.baseline[cause - 1]
        if kind == "unspecified":
            own = jumps[jumps.cause == cause]
            own = own[own.stratum.str.endswith(group)] if self.strata else own
            times, sizes = own.time.to_numpy(), own.hazard.to_numpy()
            return (
                lambda t: sizes[np.abs(times - t).argmin()],
                lambda a, b: (times[inside := (times > a) & (times <= b)], sizes[inside]),
            )
        own = p.filter(like=f"baseline{cause}.")
        values = (own.filter(like=f"{group}]") if self.strata else own).to_numpy()
        last = self.surv.stop[(self.surv.group == group) | (not self.strata)].max()
        hazard = {
            "weibull": lambda t: np.exp(values[0]) * values[1] * t ** (values[1] - 1),
            "piecewise": lambda t: np.exp(values[np.searchsorted(KNOTS, t)]),
            "spline": lambda t: np.exp(BSpline([0] * 4 + KNOTS + [last] * 4, values, 3)(t)),
        }[kind]

        def masses(a, b):
            edges, u = np.unique(np.clip([a, b, 1e-3, 0.05, *KNOTS], a, b)), (POINTS + 1) / 2
            powers = np.where(edges[:-1, None] == 0, 5, 1)  # which removes a singularity at 0
            times = (edges[:-1, None] + np.diff(edges)[:, None] * u**powers).ravel()
            lengths = np.diff(edges)[:, None] * powers * u ** (powers - 1) * WEIGHTS / 2
            return times, lengths.ravel() * hazard(times)

        return hazard, masses

    def by_subject(self, p, jumps):
        """Each subject's log-likelihood, and posterior means of G since entry for each cause."""
        rho, recurrent = self.options.get("transformation", 0), self.options.get("recurrent")
        scaled = "variance_formula" in self.options
        order = 25 if scaled else 17  # a subject's own variance gives the posterior long tails
        names = (
            ["Intercept"] + ["t"] * self.slope + ["scale"] * scaled + ["frailty"] * bool(recurrent)
        )
        sigma = np.array(
            [[p.get(f"cov({a},{b})", p.get(f"cov({b},{a})", 0.0)) for a in names] for b in names]
        ) + np.diag([p[f"var({a})"] for a in names])
        causes, q = range(1, self.surv.status.max() + 1), 1 + self.slope
        measures = {(k, g): self._measure(p, jumps, k, g) for k in causes for g in "ab"}
        p, (x, weight) = p.to_dict(), _hermite(order, len(names))
        x, weight = x[weight > 1e-18], weight[weight > 1e-18]
        prior, shares = _hermite(2 * order if "truncation" in self.options else 1, len(names))
        prior = prior @ np.linalg.cholesky(sigma).T
        transform = (lambda h: np.log1p(rho * h) / rho) if rho else (lambda h: h)

        def relative(k, row, covariate, b, t):
            t, trend = np.atleast_1d(t), p["long.t"] + (b[:, 1:2] if self.slope else 0)
            level = p["long.Intercept"] + p["long.x"] * covariate + b[:, :1]
            log = b @ [
                1 if (a, k) == ("frailty", recurrent) else p.get(f"assoc{k}.{a}", 0) for a in names
            ]
            log = log[:, None] + p.get(f"assoc{k}.value", 0) * (level + trend * t)
            return np.exp(log + p.get(f"assoc{k}.slope", 0) * trend + p[f"cause{k}.w"] * row.w)

        def cumulative(k, row, covariate, b, start, stop):
            times, masses = measures[k, row.group][1](start, stop)
            return relative(k, row, covariate, b, times) @ masses

        def one(visits, rows, centre=None, spread=None):
            """The nodes are placed by the marker alone, and then by the moments that those give."""
            first, last, t, own = rows[0], rows[-1], visits.t.to_numpy(), visits.x.iloc[0]
            z = np.pad(np.vander(t, q, increasing=True), ((0, 0), (0, len(names) - q)))
            e = visits.y.to_numpy() - p["long.Intercept"] - p["long.t"] * t - p["long.x"] * own
            variance = np.exp(p["scale.Intercept"]) if scaled else p["sigma2"]
            if is_first := centre is None:
                spread = np.linalg.inv(np.linalg.inv(sigma) + z.T @ z / variance)
                centre = spread @ z.T @ e / variance
            root = np.linalg.cholesky(spread)
            b = centre + x @ root.T
            variance = variance * np.exp(b[:, q] if scaled else 0)
            log = multivariate_normal(cov=sigma).logpdf(b) + (x**2).sum(axis=1) / 2
            log += np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum()
            log -= (((e - b @ z.T) ** 2).sum(axis=1) / variance) / 2
            log -= len(t) * np.log(2 * np.pi * variance) / 2

            def before_entry(b):
                ending = [k for k in causes if k != recurrent]
                until = first.start * (self.options.get("truncation") == "population")
                return sum(cumulative(k, first, own, b, 0, until) for k in ending)

            before, is_inexact = before_entry(b), getattr(last, "left", last.stop) < last.stop
            seen = np.array(
                [
                    sum(cumulative(k, r, own, b, r.start, getattr(r, "left", r.stop)) for r in rows)
                    for k in causes
                ]
            )
            total = before + seen.sum(axis=0)
            accrued = transform(before + seen) - transform(before) if rho else seen
            log -= transform(total)
            if is_inexact:
                gain = transform(total + cumulative(1, last, own, b, last.left, last.stop))
                gain -= transform(total)
                log += np.log(-np.expm1(-gain))
                accrued = accrued + 1 - gain * np.exp(-gain) / -np.expm1(-gain)
            for row in (row for row in rows if row.status and not is_inexact):
                rate = measures[row.status, row.group][0](row.stop) / (1 + rho * total)
                log += np.log(rate * relative(row.status, row, own, b, row.stop)[:, 0])
            density = weight * np.exp(log)
            if is_first and (scaled or recurrent):
                return one(
                    visits, rows, density @ b / density.sum(), np.cov(b.T, aweights=density, ddof=0)
                )
            divisor = shares @ np.exp(-transform(before_entry(prior)))
            return np.log(density.sum() / divisor), *(accrued @ density / density.sum())

        pairs = zip(self.long.groupby("id"), self.surv.groupby("id"), strict=True)
        return np.array([one(visits, list(rows.itertuples())) for (_, visits), (_, rows) in pairs])


POPULATION, RECURS = {"truncation": "population"}, {"recurrent": 1}
ODDS, SCALED = {"transformation": 1}, {"variance_formula": "~ 1"}
# Between them, every pair of units that the likelihood joins in a way of its own.
MODELS = {
    "weibull, causes, strata": lambda: Model(*cohort(150, 1, causes=2), strata=True),
    "spline, entry, rows": lambda: Model(
        *cohort(110, 2, entry=True, split=True), "spline", ["value", "slope"], slope=True
    ),
    "mixed baselines": lambda: Model(*cohort(140, 3, causes=2), ["piecewise", "unspecified"]),
    "apart, spline, strata": lambda: Model(*cohort(180, 4), "spline", None, strata=True),
    "odds, rows": lambda: Model(*cohort(90, 5, split=True), "unspecified", options=ODDS),
    "transformed, variance": lambda: Model(
        *cohort(110, 6), "piecewise", "shared", options={"transformation": 2.5, **SCALED}
    ),
    "odds, apart": lambda: Model(*cohort(80, 7), "unspecified", None, options=ODDS),
    "intervals, strata": lambda: Model(*cohort(160, 8, intervals=True), "piecewise", strata=True),
    "intervals, odds": lambda: Model(*cohort(110, 9, intervals=True), slope=True, options=ODDS),
    "intervals, variance": lambda: Model(
        *cohort(110, 10, intervals=True), association="shared", options=SCALED
    ),
    "population, causes, rows": lambda: Model(
        *cohort(140, 11, 2, True, True), ["unspecified", "spline"], strata=False, options=POPULATION
    ),
    "population, odds, strata": lambda: Model(
        *cohort(110, 12, entry=True),
        "unspecified",
        "shared",
        strata=True,
        options=POPULATION | ODDS,
    ),
    "population, variance": lambda: Model(
        *cohort(110, 13, entry=True), association="shared", options=POPULATION | SCALED
    ),
    "recurrences, shared": lambda: Model(
        *cohort(130, 14, 2, recurs=True), "unspecified", "shared", options=RECURS
    ),
    "recurrences, population": lambda: Model(
        *cohort(110, 15, entry=True, split=True, recurs=True), options=RECURS | POPULATION
    ),
    "recurrences, apart": lambda: Model(
        *cohort(90, 16, recurs=True), ["unspecified", "weibull"], None, options=RECURS
    ),
    "recurrences, variance": lambda: Model(
        *cohort(90, 17, recurs=True), "piecewise", "shared", options=RECURS | SCALED
    ),
}
