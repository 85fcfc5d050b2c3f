"""How often the 90% intervals of ``effects`` and ``impact`` hold the truth.

    python examples/benchmarks/effects.py [--series N] [--seed N] [--rows N ...] [--only NAME ...]

Each design is simulated by a loop of its own here, at 60 and at 300 rows, with and without an
effect. A law holds in the last third of the rows, and a second covariate is noise with an effect.
The true long-run effect comes from a long simulation. The true impact is the observed total less
that of a second future without the law; where the law does nothing, it is 0.
"""

import argparse
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from skcount import INAR, INGARCH, AutoINGARCH
from skcount.zeros import ConstantZeros

LEVEL, BURN_IN = 0.9, 100
#: Fewer than by default, to save time. The ends of an interval are then a little noisier.
N_PATHS = 640


class Truth(NamedTuple):
    intercept: float
    obs: float = 0.0
    mean: float = 0.0
    law: float = -0.3
    link: str = "identity"
    effect: str = "scale"
    dispersion: float = 0.1
    zeros: float = 0.0
    thinning: bool = False

    def intensity(self, predictor, term):
        nu = predictor + term * (self.effect == "external")
        lam = {"identity": np.positive, "log": np.exp, "softplus": _softplus}[self.link](nu)
        return lam * np.exp(term * (self.effect == "scale"))

    def step(self, state, term, rng):
        """The state after a row whose covariates add up to ``term``, its counts and their means."""
        z, mu = state
        if self.thinning:
            arrivals = self.intercept * np.exp(term)
            y = rng.binomial(z.astype(int), self.obs) + rng.poisson(arrivals, z.shape)
            return (y, mu), y, self.obs * z + arrivals
        mu = self.intercept + self.obs * z + self.mean * mu + term * (self.effect == "internal")
        lam = rate = self.intensity(mu, term)
        if self.dispersion:
            rate = rng.gamma(1.0 / self.dispersion, self.dispersion * lam)
        y = rng.poisson(rate) * (rng.random(z.shape) >= self.zeros)
        z = np.log1p(y) if self.link == "log" else y / np.exp(term * (self.effect == "scale"))
        return (z, _softplus(mu) if self.link == "softplus" else mu), y, (1.0 - self.zeros) * lam

    def run(self, terms, rng, state=None, n_paths=1):
        """Counts and their means as (rows, paths), and the last state."""
        if state is None:
            state = self.run(np.zeros(BURN_IN), rng, np.ones((2, n_paths)))[2]
        rows = []
        for term in terms:
            state, *row = self.step(state, term, rng)
            rows.append(row)
        return *np.transpose(rows, (1, 0, 2)), state

    def effects(self, n_paths=20_000):
        """The law's immediate and lasting effects."""
        rng, is_ratio = np.random.default_rng(0), self.effect == "scale" or self.link == "log"
        if not self.law:
            return float(is_ratio), float(is_ratio)
        _, before, state = self.run(np.zeros(200), rng, n_paths=n_paths)
        after = self.run(np.full(BURN_IN + 200, self.law), rng, state)[1]
        compare = np.divide if is_ratio else np.subtract
        first = compare(after[0].mean(), self.run([0.0], rng, state)[1].mean())
        return first, compare(after[BURN_IN:].mean(), before.mean())

    @property
    def noise(self):
        """The coefficient of the second covariate, which runs from 0 to 1."""
        return 0.3 if self.effect == "scale" or self.link == "log" else 2.0


def _softplus(nu):
    return np.logaddexp(0.0, nu)


class Design(NamedTuple):
    truth: Truth
    model: Any
    kind: str | None = None


def with_lags(truth, **arguments):
    """The design that fits the true model."""
    effect = "auto" if truth.effect == "scale" else truth.effect
    orders = int(truth.obs != 0.0), int(truth.mean != 0.0)
    model = INGARCH(*orders, family="nbinom", link=truth.link, effect=effect, **arguments)
    return Design(truth, model)


ONE_LAG = Truth(6.0, 0.4)
DESIGNS = {
    "no lags, Poisson": Design(Truth(10.0, dispersion=0.0), INGARCH(0, 0)),
    "no lags": with_lags(Truth(10.0)),
    "one lag": with_lags(ONE_LAG),
    "feedback": with_lags(Truth(3.0, 0.35, 0.35)),
    "zero inflation": with_lags(Truth(6.0, 0.4, zeros=0.25), zero_inflation=ConstantZeros()),
    "identity, internal": with_lags(Truth(5.0, 0.4, law=3.0, effect="internal")),
    "log, internal": with_lags(Truth(1.0, 0.4, link="log", effect="internal")),
    "log, external": with_lags(Truth(0.6, 0.4, 0.25, link="log", effect="external")),
    "softplus, internal": with_lags(Truth(3.0, 0.4, law=-1.5, link="softplus", effect="internal")),
    "INAR": Design(Truth(5.0, 0.4, thinning=True), INAR(1)),
    "AutoINGARCH": Design(ONE_LAG, AutoINGARCH()),
    "lag left out": Design(ONE_LAG, INGARCH(0, 0)),
    "lag left out, hac": Design(ONE_LAG, INGARCH(0, 0), "hac"),
}


def simulated(truth, n_rows, n_series, seed):
    """For each series, its covariates, its counts and the law's true impact on their total."""
    rng, start = np.random.default_rng(seed), 2 * n_rows // 3
    law, noise = 1.0 * (np.arange(n_rows) >= start), rng.random((n_rows, n_series))
    without = truth.noise * noise
    before, _, state = truth.run(without[:start], rng, n_paths=n_series)
    after = truth.run(without[start:] + truth.law, rng, state)[0]
    otherwise = truth.run(without[start:], rng, state)[0] if truth.law else after
    tables = [pd.DataFrame({"law": law, "noise": column}) for column in noise.T]
    return zip(tables, np.vstack([before, after]).T, (after - otherwise).sum(axis=0), strict=True)


def trial(design, X, y, truths, seed):
    """Whether each interval holds its truth. One that is NaN does not."""
    start = int(X["law"].idxmax())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = clone(design.model).fit(X, y)
        row = model.effects(LEVEL, design.kind).loc["x_law"]
        what_if = model.counterfactual(X.assign(law=0.0), start, N_PATHS, seed, kind=design.kind)
    difference = what_if.impact(LEVEL).loc["difference"]
    lower = np.array([row["lower"], row["long_run_lower"], difference["lower"]])
    upper = np.array([row["upper"], row["long_run_upper"], difference["upper"]])
    return (lower <= truths) & (truths <= upper)


def coverage(design, n_rows, n_series, seed):
    at_mean = design.truth  # Effects are given with the other covariate at its mean.
    if at_mean.effect == "internal":
        at_mean = at_mean._replace(intercept=at_mean.intercept + 0.5 * at_mean.noise)
    effects = at_mean.effects()
    calls = (
        delayed(trial)(design, X, y, (*effects, impact), i)
        for i, (X, y, impact) in enumerate(simulated(design.truth, n_rows, n_series, seed))
    )
    return 100 * np.mean(Parallel(-1)(calls), axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--rows", type=int, nargs="+", default=[60, 300])
    options = parser.parse_args()
    print("design, rows, has an effect; % that hold effect, long_run and impact")
    for name in options.only:
        for n_rows, has_effect in itertools.product(options.rows, (False, True)):
            design = DESIGNS[name]
            design = design._replace(truth=design.truth._replace(law=design.truth.law * has_effect))
            shares = coverage(design, n_rows, options.series, [options.seed, n_rows, has_effect])
            cells = "".join(f"{share:7.1f}" for share in shares)
            print(f"{name:20}{n_rows:4} {has_effect!s:6}{cells}", flush=True)
