"""What each part of the automatic model is worth: the change in loss and time without it.

Every variant of Panel(AutoINGARCH()) forecasts the same cases, none of which a manual's figure
reports: the suite's earlier windows, the shared everyday stories at another seed, and stories of
shocks and seasons that are told here. A change is the mean log ratio of the losses, over tasks or
over tellings, with its paired standard error.
"""

import argparse
import importlib
import sys
import time
import warnings
from contextlib import nullcontext
from functools import cache
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import add_arguments
from joblib import Parallel, delayed
from scipy.signal import lfilter
from suite import DECILES, TASKS, pinball, splits

from skcount import AutoINGARCH, Panel, _pooling_estimator
from skcount._data.events import EventCalendar
from skcount._smoothing import (
    change_points,
    cycles,
    estimation,
    panel_frame,
    priors,
    seasonal_indices,
    shared_by_panel,
)
from skcount.auto import estimator
from skcount.kernels import smoothing
from skcount.kernels.smoothing import OFF, SMOOTHING_RATES

#: To save time, a task keeps evenly spaced windows and series, with about this many counts in all.
MOST_WINDOWS, MOST_COUNTS = 9, 90_000
#: The shared stories are reported at seed 0.
SEED = 1
#: Each of our stories is told this often, and each telling has this many possible futures.
TELLINGS, FUTURES = 3, 100
#: Keeps the loss of a series that has died above zero.
LEAST_LOSS = 0.02


# The variants. Each is a context in which the automatic model lacks a part, or has one more.


def edited(module, name, edit):
    """A function whose results pass through ``edit``."""
    original = getattr(module, name)
    return patch.object(module, name, lambda *arguments: edit(original(*arguments)))


def returning(module, name, value):
    return patch.object(module, name, lambda *arguments, **settings: value)


def with_structure(**fields):
    def edit(structures):
        return tuple(dict.fromkeys(structure._replace(**fields) for structure in structures))

    return edited(estimator, "component_structures", edit)


def without_seasons(kind):
    def edit(seasons):
        return tuple(season for season in seasons if season.kind != kind)

    return edited(shared_by_panel, "seasons_for", edit)


def holding(name, value):
    return patch.dict(priors.HELD_IF_COMPACT, {name: value})


def estimating(name):
    others = {other: value for other, value in priors.HELD_IF_COMPACT.items() if other != name}
    return patch.dict(priors.HELD_IF_COMPACT, others, clear=True)


def level_not_held(theta):
    theta[smoothing.HOLDS_LEVEL] = 0.0
    return theta


def plain_segments(theta, prior):
    structure = prior.structure._replace(adaptive=False)
    return change_points.initial_tables(theta, prior._replace(structure=structure))


def no_seasonal_overdispersion(cycle, sizes):
    return np.zeros(sizes.size, dtype=bool)


def periods_by_row(axis, calendar):
    return cycles.default_periods(axis, calendar=False)


NEUTRAL = {
    **{f"memory_{rate:g}": OFF for rate in SMOOTHING_RATES},
    "tracking": OFF,
    **dict.fromkeys(["memory_tilt", "bias", "after_zeros", "fade"], 0.0),
    **dict.fromkeys(["trend_medium", "trend_slow", "zero_run", "zero_level", "zero_share"], 0.0),
    **dict.fromkeys(["excess_misses", "excess_scale"], 0.0),
    **dict.fromkeys(["excess_level", "excess_power"], 0.5),
    "excess_youth": 0.0,
    "tail": OFF,
}
VARIANTS = {
    "as it is": nullcontext(),
    "smoothing rates by the calendar": returning(priors, "smoothing_rates_for", SMOOTHING_RATES),
    "closed hours": returning(panel_frame, "pauses_after", np.empty(0)),
    "month and year at any step": patch.object(shared_by_panel, "default_periods", periods_by_row),
    "drift of the yearly season": returning(shared_by_panel, "drifts_of", ()),
    "unobserved seasons": returning(seasonal_indices, "_fill_unobserved", None),
    "a level that is held": edited(priors, "_without_parts", level_not_held),
    "trimming spikes": patch.object(priors, "_SPIKE_LIMIT", 0.0),
    "adaptive segments": patch.object(estimation, "initial_tables", plain_segments),
    "change points": with_structure(changes=False),
    "trend": with_structure(trend=False),
    "zero inflation": with_structure(zeros=""),
    "day of the month": without_seasons(cycles.DAY_OF_MONTH),
    "weekday of the month": without_seasons(cycles.WEEKDAY_OF_MONTH),
    "new seasonal patterns": returning(seasonal_indices, "_shortest", None),
    "working days": returning(shared_by_panel, "follows_calendar", False),
    "common holidays": returning(cycles, "common_holidays", EventCalendar()),
    "seasonal overdispersion": patch.object(
        seasonal_indices, "_has_dispersion_indices", no_seasonal_overdispersion
    ),
    "skipping leading zeros": returning(_pooling_estimator, "leading_zeros_to_skip", 0),
    "models with lags": returning(_pooling_estimator.PoolingSettings, "tries_lags", False),
    **{f"`{name}`": holding(name, value) for name, value in NEUTRAL.items()},
    **{f"adding `{name}`": estimating(name) for name in priors.HELD_IF_COMPACT},
    "adding all that `compact` leaves out": with_structure(compact=False),
    "adding change points within days": patch.object(
        shared_by_panel.Plan, "structures_on", lambda plan, axis: plan.structures
    ),
}


# Our stories. Each gives its step, its horizon, and the means of all rows of a few series, which
# are NaN where no count was taken.


def wobbling(rng, n, n_series, keep=0.7, size=0.1):
    levels = np.exp(rng.uniform(np.log(5), np.log(300), n_series))
    return levels * np.exp(lfilter([1], [1, -keep], rng.normal(0, size, (n, n_series)), axis=0))


def odd_last_row(rng):
    means = wobbling(rng, 203, 12, size=0.0)
    means[-4, :6] *= rng.choice([0, 0.2, 4], 6)
    return "W", 3, means


def new_level_after_spikes(rng):
    means, times = wobbling(rng, 428, 8), np.arange(428)[:, None]
    for starts in rng.integers(0, 330, (5, 8)):
        means *= 1 + rng.uniform(2, 6) * (times >= starts) * 0.6 ** np.abs(times - starts)
    means[-28 - rng.integers(20, 60) :, :4] *= rng.choice([0.2, 3, 6])
    return "D", 28, means


def died_out(rng):
    means = 20 * wobbling(rng, 132, 12, size=0.05)
    means[:, :2] *= np.minimum(0.5 ** (np.arange(132) - rng.integers(50, 90)), 1.0)[:, None]
    return "MS", 12, means


def stock_outs(rng):
    return "D", 1, wobbling(rng, 201, 30) * (rng.random((41, 30)) > 0.2).repeat(5, axis=0)[2:-2]


def small_steady_panel(rng):
    return "D", 150, wobbling(rng, 190, 3, size=0.0)


def shifting_season(rng):
    times = np.arange(168)[:, None]
    phases = times / 12 + rng.random(8) + rng.uniform(0.1, 0.3) * times / 168
    return "MS", 12, wobbling(rng, 168, 8, size=0.02) * np.exp(0.5 * np.sin(2 * np.pi * phases))


def unobserved_season(rng):
    season = np.cos(2 * np.pi * np.arange(200) / 52.18)[:, None]
    means = wobbling(rng, 200, 6) * np.exp(rng.choice([-1, 1]) * rng.uniform(0.5, 2) * season)
    means[:-26][season[:-26, 0] < -0.2] = np.nan
    return "W", 26, means


def hourly_arrivals(rng):
    days, hours = np.arange(574)[:, None], np.arange(574 * 24)[:, None]
    by_day = wobbling(rng, 574, 2, keep=0.98, size=0.015) / 10
    by_day *= np.exp(0.3 * np.sin(2 * np.pi * (days / 365.25 + rng.random())))
    return "h", 336, by_day.repeat(24, axis=0) * (1 - 0.7 * np.cos(2 * np.pi * hours / 24))


STORIES = [
    odd_last_row,
    new_level_after_spikes,
    died_out,
    stock_outs,
    small_steady_panel,
    shifting_season,
    unobserved_season,
    hourly_arrivals,
]


def tell(story, rng):
    """The known counts, and some futures as (futures, steps, series)."""
    freq, h, means = story(rng)
    counts = np.where(np.isnan(means[:-h]), np.nan, rng.poisson(np.nan_to_num(means[:-h])))
    dates = pd.date_range("2010-01-04", periods=len(counts), freq=freq)
    return pd.DataFrame(counts, dates), rng.poisson(means[-h:], (FUTURES, h, means.shape[1]))


# The cases, and their losses.


def evenly(items, most):
    return items[:: -(-len(items) // most)]


@cache
def cases(shared):
    """The group, the name, the known counts and the futures of each. Real counts have one."""
    found = []
    for name, task in TASKS.items():
        windows = evenly(list(splits(shared, task, back=1)), MOST_WINDOWS)
        for train, test in windows:
            series = evenly(train.columns, MOST_COUNTS // (len(windows) * len(train)))
            found.append(("suite", name, train[series], test[series].to_numpy()[None]))
    sys.path.append(str(shared / "benchmarks"))
    scenarios = importlib.import_module("scenarios")
    for k, (name, freq) in enumerate(product(scenarios.STORIES, scenarios.CALENDARS)):
        story, others = scenarios.STORIES[name]
        y, futures = scenarios.tell(np.random.default_rng([SEED, k]), story, others, freq)
        found.append(("everyday", f"{name} {freq}", y, futures))
        if others is scenarios.steady and freq == "MS":
            found.append(("everyday", f"{name} {freq} alone", y[[0]], futures[..., :1]))
    for k, (story, telling) in enumerate(product(STORIES, range(TELLINGS))):
        rng = np.random.default_rng([SEED, k])
        found.append(("shocks and seasons", f"{story.__name__} {telling}", *tell(story, rng)))
    return found


def deciles_of(y, h):
    """As (deciles, series, steps)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if y.shape[1] == 1:
            model = AutoINGARCH().fit(y=y.iloc[:, 0])
        else:
            model = Panel(AutoINGARCH(), progress=False).fit(y=y)
        quantiles = model.forecast(h, n_paths=400).quantiles(DECILES)
    return quantiles.to_numpy().T.reshape(DECILES.size, -1, h)


def loss_of(deciles, futures):
    """For real counts the sum of the series' losses; for a story, their geometric mean."""
    if len(futures) == 1:
        return pinball(deciles, pd.DataFrame(futures[0]))
    errors = futures.transpose(0, 2, 1)[:, None] - deciles[:, : futures.shape[2]]
    levels = DECILES[:, None, None]
    by_series = np.maximum(levels * errors, (levels - 1) * errors).mean(axis=(0, 1, 3))
    return np.exp(np.log(by_series + LEAST_LOSS).mean())


def measure(variant, problems):
    """The loss and the seconds of each task and telling."""
    rows = []
    with variant:
        for group, name, y, futures in problems:
            start = time.process_time()
            deciles = deciles_of(y, futures.shape[1])
            rows.append((group, name, loss_of(deciles, futures), time.process_time() - start))
    table = pd.DataFrame(rows, columns=["group", "name", "loss", "seconds"])
    return table.groupby(["group", "name"], sort=False).sum()


def measure_by_name(name, shared):
    deciles_of(cases(shared)[0][2], 1)  # The first fit of a process loads its kernels.
    return measure(VARIANTS[name], cases(shared))


def changes(result, baseline):
    """A row of the table, in percent."""
    ratios = 100 * np.log(result["loss"] / baseline["loss"])
    row = {
        group: f"{group_ratios.mean():+.1f} ± {group_ratios.sem():.1f}"
        for group, group_ratios in ratios.groupby("group", sort=False)
    }
    worst = ratios["suite"].idxmax()
    row["task that loses most"] = f"{worst} {ratios['suite'][worst]:+.1f}"
    row["time"] = f"{100 * np.log(result['seconds'] / baseline['seconds']).mean():+.0f}"
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("variants", nargs="*", default=list(VARIANTS)[1:])
    parser.add_argument("--n-jobs", type=int, default=1)
    args = parser.parse_args()
    jobs = (delayed(measure_by_name)(name, args.shared) for name in ["as it is", *args.variants])
    results = Parallel(args.n_jobs, backend="multiprocessing")(jobs)
    rows = [changes(result, results[0]) for result in results[1:]]
    print(pd.DataFrame(rows, args.variants).to_string())


if __name__ == "__main__":
    main()
