"""Seeded studies of the edges: unstable fits, missing counts, and odd mixtures of options."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skcount import INAR, INGARCH, AutoINGARCH, PeriodicINGARCH, likelihood_ratio_test, warm_up
from skcount.interventions import intervention_test
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros

FAMILIES = ["poisson", "nbinom", "nbinom1", "genpoisson", "doublepoisson"]
HELD_OUT = 600
#: A mean this many times the largest count of the whole series has exploded.
EXPLODED = 3.0
SHARES_MISSING = (0.0, 0.1, 0.3)
TRUTHS = {
    "INARCH": (INGARCH(1, 0), {"intercept": 2.0, "obs_1": 0.8}),
    "NB INGARCH": (
        INGARCH(family="nbinom"),
        {"intercept": 2.0, "obs_1": 0.5, "mean_1": 0.4, "dispersion": 0.05},
    ),
    "log link": (INGARCH(link="log"), {"intercept": 0.4, "obs_1": 0.7, "mean_1": 0.15}),
    "INAR": (INAR(), {"innovation_mean": 4.0, "thinning_1": 0.85}),
}


class Picker:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, *options):
        return options[self.rng.integers(len(options))]


def log_link_fit(seed):
    """Fit a log-link model to tame counts. Returns whether it explodes later, and if it warned."""
    pick = Picker(seed)
    n = pick(60, 100, 200, 200, 400)
    family, fixed = pick(
        ("poisson", {"intercept": pick(-1.2, 0.0, 1.6, 3.9), "obs_1": 0.0, "mean_1": 0.0}),
        ("nbinom", {"intercept": pick(1.5, 3.6), "obs_1": 0.0, "mean_1": 0.0, "dispersion": 0.5}),
        ("poisson", {"intercept": 0.5, "obs_1": 0.3, "mean_1": 0.3}),
        ("poisson", {"intercept": 0.05, "obs_1": 0.12, "mean_1": 0.85}),
    )
    truth = INGARCH(link="log", family=family, fixed=fixed)
    y = pd.Series(truth.simulate(n + HELD_OUT, random_state=seed)[0])
    period = pick(1, 1, 1, 2, 4, 7)
    orders = [(1, 1), (1, 1), (2, 0), (2, 1), (1, 2)]
    if period == 1:
        orders += [(2, 2), (1, 3), (3, 3), ([1, 7], 1), (1, [1, 7])]
    model = PeriodicINGARCH(period, *pick(*orders), link="log", family=family)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(y=y[:n])
    top = model.one_step(y=y[n:]).mean().max()
    try:
        top = max(top, model.forecast(300, n_paths=100).mean().max())
    except ValueError:  # The paths explode.
        top = np.inf
    return top > EXPLODED * y.max(), bool(caught)


def with_holes(name, n, share, seed):
    model, fixed = TRUTHS[name]
    truth = type(model)(**{**model.get_params(), "fixed": fixed})
    y = pd.Series(truth.simulate(n, random_state=seed)[0])
    return y.mask(np.random.default_rng([seed, 1]).random(n) < share)


def covered(name, share, seed):
    """Fit 500 rows. Returns how many of 200 more lie in their 90% intervals, and of how many."""
    y = with_holes(name, 700, share, seed)
    interval = TRUTHS[name][0].fit(y=y[:500]).one_step(y=y[500:]).interval(0.9)
    return y[500:].between(interval["lower"], interval["upper"]).sum(), y[500:].count()


def rejections(share, seed):
    """Whether the over-dispersion and the intervention test reject a true null at 5%."""
    y = with_holes("INARCH", 500, share, seed)
    null, wider = INGARCH(1, 0).fit(y=y), INGARCH(1, 0, family="nbinom").fit(y=y)
    options = {"n_bootstrap": 39, "random_state": 10**6 + seed, "progress": False}
    tests = likelihood_ratio_test(null, wider, **options), intervention_test(null, 250, **options)
    return [test.pvalue <= 0.05 for test in tests]


def small_case(seed):
    """A random estimator with options of every kind, and a short awkward series for it."""
    pick = Picker(seed)
    rng = pick.rng
    n, hurdle = pick(8, 12, 18, 30, 60), pick(False, False, True)
    shape = pick(np.ones(n), np.linspace(0, 2, n), rng.gamma(0.2, 5, n), np.arange(n) % 7 == 3)
    y = rng.poisson(10 ** rng.uniform(-1, 1.7) * shape).astype(float)
    y[rng.random(n) < pick(0, 0, 0.5)] = 0
    y[rng.random(n) < pick(0, 0, 0.2)] = np.nan
    X = pd.DataFrame({"x": rng.normal(size=n + 3), "size": rng.uniform(0.5, 2, n + 3)})
    forms = [ConstantZeros(hurdle), PeriodicZeros(3, hurdle), SinusoidalZeros(7, hurdle=hurdle)]
    form = pick(None, None, None, *forms, LogisticZeros(["x"], hurdle=hurdle))
    columns = {"mean_columns": pick([], [], ["x"]), "exposure": pick(None, None, "size")}
    shared = {
        **columns,
        "family": pick(*FAMILIES),
        "zero_inflation": form,
        "seasonality": pick(None, None, {7: 1}, 12),
        "stationary": pick(True, True, False),
    }
    orders = pick(0, 1, 1, 2, [1, 4]), pick(0, 1, 1, 2)
    ingarch_only = {
        "link": pick("identity", "log"),
        "init": pick("mean", "mean", "iid", "first", "zero"),
        "method": pick("mle", "mle", "em" if form else "qmle"),
    }
    estimator = pick(
        INGARCH(*orders, **shared, **ingarch_only),
        INGARCH(*orders, **shared, **ingarch_only),
        PeriodicINGARCH(pick(2, 4), *orders, **shared, **ingarch_only),
        INAR(pick(0, 1, 1, 2), period=pick(1, 1, 2), **shared),
        AutoINGARCH(period=pick(None, 7), **columns),
    )
    return estimator, X, pd.Series(y)


def small_fit(seed):
    """The seconds of processor time that a small case takes to fit."""
    estimator, X, y = small_case(seed)
    start = time.process_time()
    try:
        estimator.fit(X[: len(y)], y)
    except ValueError as error:
        if not any(remedy in str(error) for remedy in ("Pass a longer series", "method='mle'")):
            raise
    return time.process_time() - start


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*arguments)


def stability(run):
    exploded, warned = run(log_link_fit, 500).T
    print(
        f"{exploded.size} log-link fits: {warned.sum()} warn, {exploded.sum()} explode, and "
        f"{(exploded & ~warned).sum()} explode without a warning"
    )


def missing(run):
    for share in SHARES_MISSING:
        totals = {name: run(covered, 40, name, share).sum(axis=0) for name in TRUTHS}
        shown = ", ".join(f"{name} {inside / n:.1%}" for name, (inside, n) in totals.items())
        dispersion, intervention = run(rejections, 600, share).mean(axis=0)
        print(
            f"{share:.0%} missing: coverage {shown}; rejections of over-dispersion "
            f"{dispersion:.1%}, of a level shift {intervention:.1%}",
            flush=True,
        )


def sweep(run):
    seconds = run(small_fit, 2000)
    slowest = {int(seed): round(float(seconds[seed]), 1) for seed in np.argsort(-seconds)[:5]}
    print(f"{seconds.size} small fits: median {np.median(seconds):.3f} s; slowest {slowest}")


def main():
    sections = {section.__name__: section for section in (stability, missing, sweep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--n-jobs", type=int, default=2)
    args = parser.parse_args()

    def run(function, n, *arguments):
        tasks = (delayed(quietly)(function, *arguments, seed) for seed in range(n))
        return np.array(Parallel(args.n_jobs)(tasks))

    warm_up()
    for name in args.only:
        sections[name](run)


if __name__ == "__main__":
    main()
