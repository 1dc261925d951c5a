"""Fits with other baselines and event data, and their predictions by brute force.

That is Gauss-Legendre quadrature between all the times at which anything jumps, on a dense grid of
the random effects. It reads only a fit's public results.
"""

import warnings
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

import jmstats as jm
from tests.prediction.brute_force import block

KNOTS, END = [1.5, 3.0], 5.0
ONE, ROWS = "Surv(stop, status) ~ x", "Surv(start, stop, status) ~ x + w"
STRATA, INTERVAL = ROWS + " + strata(g)", "Surv(left, right, type='interval2') ~ x"
WEIBULL, VALUE = {"baseline": "weibull"}, {"association": "value"}
PIECES, SPLINE = ({"baseline": kind, "knots": KNOTS} for kind in ("piecewise", "spline"))
POPULATION, RECURS = {"truncation": "population"}, {"recurrent": 1, "random": "~ 1 | id"}
VARIANCE = {"variance_formula": "~ 1", "random": "~ 1 | id"}
TWO = {"long_formula": ["y ~ t", "y2 ~ t"], "random": "~ 1 | id"}

# Options of `cohort`, the survival formula, and other arguments of the model.
MODELS = {
    "weibull": ({"causes": 2, "shape": 0.6}, ONE, WEIBULL),
    "weibull value": ({"causes": 2}, ONE, WEIBULL | {"association": ["value", "slope"]}),
    "pieces, strata, entry": ({"causes": 2, "rows": True, "late": True}, STRATA, PIECES | VALUE),
    "spline": ({}, ONE, SPLINE | {"association": "deviation"}),
    "apart": ({"causes": 2, "rows": True}, STRATA, SPLINE | {"association": None}),
    "mixed": (
        {"causes": 2, "rows": True},
        STRATA,
        VALUE | {"baseline": ["weibull", "unspecified"]},
    ),
    "two markers": ({"causes": 2}, ONE, WEIBULL | VALUE | TWO),
    "unspecified": ({"causes": 2, "rows": True}, STRATA, VALUE),
    "odds": ({"rows": True}, STRATA, VALUE | {"transformation": 1}),
    "odds apart": ({}, ONE, {"transformation": 1, "association": None}),
    "transformed weibull": ({}, ONE, WEIBULL | {"transformation": 3}),
    "transformed variance": ({}, ONE, PIECES | VARIANCE | {"transformation": 0.5}),
    "population": ({"causes": 2, "rows": True, "late": True}, STRATA, POPULATION),
    "population odds": (
        {"rows": True, "late": True},
        STRATA,
        WEIBULL | VALUE | POPULATION | {"transformation": 1},
    ),
    "recurrent": ({"causes": 2, "recurs": 1.2}, ROWS, VALUE | RECURS),
    "recurrent slopes": ({"causes": 2, "recurs": 1.2}, ROWS, WEIBULL | VALUE | {"recurrent": 1}),
    "recurrent population": (
        {"causes": 3, "recurs": 4, "late": True},
        STRATA,
        WEIBULL | POPULATION | RECURS | {"recurrent": 2},
    ),
    "recurrent apart": ({"causes": 2, "recurs": 1.2}, ROWS, RECURS | {"association": None}),
    "recurrent variance": ({"causes": 2, "recurs": 1.2}, ROWS, PIECES | VARIANCE | RECURS),
    "recurrent alone": ({"recurs": 1.2}, ROWS, PIECES | RECURS),
    "interval": ({}, INTERVAL, SPLINE | VALUE),
    "interval odds": ({}, INTERVAL, WEIBULL | {"transformation": 1}),
    "interval variance": ({}, INTERVAL, WEIBULL | VARIANCE),
}


def cohort(n=200, causes=1, shape=1.3, rows=False, late=False, recurs=0.0, recurrent=1, seed=3):
    """Visits and start-stop rows, from hazards in steps of 0.02. `w` and `g` change at `switch`.

    `recurs` is the level of the recurrent cause's hazard, if there is one.
    """
    rng, t = np.random.default_rng(seed), np.linspace(0, END, 251)
    x, b0, b1, omega, frailty = rng.normal(size=(5, n, 1))
    mean = 0.8 * b0 + (0.2 + 0.25 * b1) * t[1:]
    switch = rng.uniform(0.5, 7, (n, 1)).round(2) if rows or recurs else np.full((n, 1), 9.0)
    w = t[1:] > switch
    status = np.zeros(mean.shape, int)
    for k in range(1, causes + 1):
        again = recurs and k == recurrent
        log = 0.4 * x + 0.3 * w + mean * 0.7 / k + bool(recurs) * frailty * (0.8 if again else 0.5)
        hazard = (
            np.diff((t / END) ** shape) * np.exp(log) * (recurs if again else 0.7 / causes**0.5)
        )
        status[rng.exponential(size=mean.shape) < hazard] = k
    entry = rng.uniform(-0.5, 2, n).clip(0).round(1) * late
    long, surv = [], []
    for i, end in enumerate(np.minimum(rng.uniform(2.5, 9, n), END)):
        when = (t[1:] - rng.uniform(0, 0.02, len(t) - 1)).round(4).clip(1e-4)
        events = [(s, k) for s, k in zip(when, status[i], strict=True) if k and s < end]
        end, last = next((e for e in events if not (recurs and e[1] == recurrent)), (end, 0))
        if end <= entry[i]:
            continue
        stops = {switch[i, 0]: 0} | dict(events)
        stops = [*sorted(e for e in stops.items() if entry[i] < e[0] < end), (end, last)]
        for start, (stop, k) in zip([entry[i], *(s for s, _ in stops)], stops, strict=False):
            w = int(start >= switch[i, 0])
            surv.append((i, start, stop, k, x[i, 0], w, "ab"[(i + w * (i % 3 == 0)) % 2]))
        for s in np.arange(entry[i], end, 0.6):
            noise = rng.normal(size=2) * 0.5 * np.exp(0.3 * omega[i, 0])
            own = 0.8 * b0[i, 0] + (0.2 + 0.25 * b1[i, 0]) * s, 0.5 * (b0 + omega)[i, 0] - 0.1 * s
            long.append((i, s, *(own + noise)))
    surv = pd.DataFrame(surv, columns=["id", "start", "stop", "status", "x", "w", "g"])
    # Every fourth event is timed exactly, and the others only to the year.
    inexact = (surv.status > 0) & (surv.id % 4 > 0)
    surv["left"] = surv.stop.where(~inexact, np.floor(surv.stop))
    surv["right"] = surv.stop.where(~inexact, np.floor(surv.stop) + 1).where(surv.status > 0)
    return pd.DataFrame(long, columns=["id", "t", "y", "y2"]), surv


def fit(name, long, surv, **changes):
    _, formula, options = MODELS[name]
    options = {"long_formula": "y ~ t", "random": "~ t | id", "time": "t"} | options | changes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        options = {"surv_formula": formula} | options
        return jm.JointModel.from_formula(**options, data=long, surv_data=surv).fit()


@cache
def fitted(name):
    """A fit of one of `MODELS`, and its two tables."""
    design, _, options = MODELS[name]
    tables = cohort(**design, recurrent=options.get("recurrent"))
    return fit(name, *tables), *tables


def only(ids, *tables):
    return [table[table.id.isin(ids)] for table in tables]


_POINTS, _WEIGHTS = legendre.leggauss(6)
# The integrals from -1 to each point, of the polynomial through the values at the points.
_PARTIAL = legendre.legval(
    _POINTS, legendre.legint(np.linalg.inv(legendre.legvander(_POINTS, 5)), lbnd=-1)
).T


class Subject:
    """One subject's posterior given their history to a landmark, and what follows it."""

    def __init__(self, name, visits, rows, landmark):
        (self.res, _, surv), options = fitted(name), MODELS[name][2]
        self.rows, self.landmark, self.visits = rows, landmark, visits[visits.t <= landmark]
        self.rho, self.recurrent = options.get("transformation", 0), options.get("recurrent")
        self.from_zero = "truncation" in options or self.rho > 0
        self.labels, self.causes = list(self.res.cov_re.index), list(self.res.causes)
        self.ends = np.array([k != self.recurrent for k in self.causes])
        self.markers = ["y", "y2"] if "y2.t" in self.res.params else [""]
        self.stratified = "strata" in MODELS[name][1]
        last = surv.right.fillna(surv.left) if MODELS[name][1] == INTERVAL else surv.stop
        self.last = last.groupby(surv.g).max() if self.stratified else last.max()
        self.records, self.block = list(rows.itertuples()), cache(partial(block, self.res))
        jumps = self.res.baseline_hazard
        self.jumps = jumps[[not self.block(f"baseline{k}.") for k in jumps.cause]]

        q = len(self.labels)
        centre, root = np.zeros(q), np.linalg.cholesky(self.res.cov_re)
        for size in (13, 13, {1: 61, 2: 35, 3: 25}[q]):
            x = np.linspace(-8, 8, size)[np.indices([size] * q).reshape(q, -1)]
            self.b = centre[:, None] + root @ x[:, (x**2).sum(axis=0) <= 8**2]
            self._weigh()
            centre = self.mean = self.b @ self.weight
            covariance = np.cov(self.b, aweights=self.weight, ddof=0).reshape(q, q)
            root = np.linalg.cholesky(covariance + root @ root.T / 20)

    def effect(self, label):
        return self.b[self.labels.index(label)] if label in self.labels else 0 * self.b[0]

    def feature(self, marker, name, t):
        """(times, grid)."""
        beta, prefix = self.block(f"{marker or 'long'}."), f"{marker}." * bool(marker)
        level, slope = (
            self.effect(prefix + term) + beta[term] * (name != "deviation")
            for term in ("Intercept", "t")
        )
        return slope + 0 * t[:, None] if name == "slope" else level + slope * t[:, None]

    def row_at(self, t):
        return self.records[max(sum(row.start < t for row in self.records) - 1, 0)]

    def log_ratio(self, k, t, row):
        log = np.zeros((len(t), 1)) + (k == self.recurrent) * self.effect("frailty")
        log += sum(gamma * getattr(row, name) for name, gamma in self.block(f"cause{k}.").items())
        for name, alpha in self.block(f"assoc{k}.").items():
            own = name in self.labels
            log += alpha * (
                self.effect(name) if own else self.feature(*name.rpartition(".")[::2], t)
            )
        return log

    def baseline(self, k, t, row):
        values = self.block(f"baseline{k}.")
        if self.stratified:
            values = {n.partition("[")[0]: v for n, v in values.items() if f"={row.g}]" in n}
        if "shape" in values:
            return np.exp(values["log_scale"]) * values["shape"] * t ** (values["shape"] - 1)
        if "piece1" in values:
            return np.exp(np.array(list(values.values()))[np.searchsorted(KNOTS, t)])
        if not values:
            return 0 * t
        last = self.last[row.g] if self.stratified else self.last
        spline = BSpline([0] * 4 + KNOTS + [last] * 4, list(values.values()), 3)
        return np.exp(spline(np.minimum(t, last)))

    def pieces(self, begin, end, cuts=()):
        """Yield each piece's end and half-width, its hazards (K, 6, grid) and the closing jumps."""
        smooth = np.arange(0, end, 0.25), 0.25 * 0.4 ** np.arange(25), np.ravel(self.last)
        edges = np.concatenate([*smooth, self.jumps.time, self.rows.start, cuts, [begin, end]])
        jumps = {}
        for own in self.jumps.itertuples():
            jumps.setdefault(own.time, []).append(own)
        for a, b in pairwise(np.unique(edges.clip(begin, end))):
            t, row = (a + b + (b - a) * _POINTS) / 2, self.row_at((a + b) / 2)
            rates = np.zeros((len(self.causes), len(t), self.b.shape[1]))
            closing = np.zeros_like(rates[:, 0])
            for k in self.causes:
                if (baseline := self.baseline(k, t, row)).any():
                    rates[k - 1] = baseline[:, None] * np.exp(self.log_ratio(k, t, row))
            for own in jumps.get(b, ()):
                if not self.stratified or own.stratum == f"g={row.g}":
                    ratio = np.exp(self.log_ratio(own.cause, np.array([b]), row))[0]
                    closing[own.cause - 1] = own.hazard * ratio
            yield b, (b - a) / 2, rates, closing

    def transformed(self, hazard):
        return np.log1p(self.rho * hazard) / self.rho if self.rho else hazard

    def _weigh(self):
        log = -0.5 * (self.b * np.linalg.solve(self.res.cov_re, self.b)).sum(axis=0)
        for marker in self.markers:
            if "scale" in self.labels:
                variance = np.exp(self.res.params["scale.Intercept"] + self.effect("scale"))
            else:
                variance = self.res.params["sigma2" + f".{marker}" * bool(marker)]
            mean = self.feature(marker, "value", self.visits.t.to_numpy())
            residual = self.visits[[marker or "y"]].to_numpy() - mean
            log -= 0.5 * (residual**2 / variance + np.log(variance)).sum(axis=0)
        entry, self.survived = self.rows.start.iloc[0], 0 * log
        for end, half, rates, closing in self.pieces(0 if self.from_zero else entry, self.landmark):
            hazards = half * _WEIGHTS @ rates + closing
            self.survived += hazards[self.ends].sum(axis=0)
            log -= hazards[~self.ends].sum(axis=0) * (end > entry)
        log -= self.transformed(self.survived)
        for _, row in self.rows[self.rows.stop <= self.landmark].iterrows():
            if row.status == self.recurrent:
                log += self.log_ratio(self.recurrent, np.array([row.stop]), row)[0]
        self.weight = np.exp(log - log.max()) / np.exp(log - log.max()).sum()

    def ahead(self, times):
        """The columns of `predict_risk` and `predict_mean_survival`, at ascending times."""

        def alive(hazard):
            return np.exp(self.transformed(self.survived) - self.transformed(hazard))

        hazard, events, lived, found = self.survived, np.zeros(len(self.causes)), 0.0, []
        for end, half, rates, closing in self.pieces(self.landmark, max(times), times):
            total = rates[self.ends].sum(axis=0)
            inside = alive(hazard + half * _PARTIAL @ total)
            before = hazard + half * _WEIGHTS @ total
            lived += half * _WEIGHTS @ inside @ self.weight
            events += half * _WEIGHTS @ (rates * inside) @ self.weight
            # The causes share the loss at a jump, through which survival falls as if in time.
            jump = closing[self.ends].sum(axis=0)
            hazard, small = before + jump, jump < 1e-9
            mean = np.where(small, alive(before), (alive(before) - alive(hazard)) / (jump + small))
            events += closing * mean @ self.weight
            if end in times:
                survival = alive(hazard) @ self.weight
                row = {"survival": survival, "mean_survival": lived}
                for k, own in zip(self.causes, events, strict=True):
                    name = "recurrences" if k == self.recurrent else f"cif{k}"
                    row[name] = 1 - survival if self.rho else own
                found.append(row)
        return pd.DataFrame(found)
