"""Fifteen public forecasting tasks: Panel(AutoINGARCH()) on its defaults, beside local rivals."""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import add_arguments, statsforecast, sums_inside
from scipy.stats import norm

from skcount import AutoINGARCH, Panel

DECILES = np.arange(1, 10) / 10
#: statsforecast sees this many of the latest rows, or four cycles if that is more.
PEER_ROWS = 730
#: AutoETS has no seasons longer than this, so MSTL takes those out first.
LONGEST_ETS_SEASON = 24


class Task(NamedTuple):
    file: str
    h: int
    windows: int
    season: int
    dates: slice = slice(None)
    weeks: str | None = None  # the weeks into which days are summed


TASKS = {
    "carparts": Task("carparts_monthly.csv", 12, 1, 12),
    "hospital": Task("hospital_monthly.csv", 12, 1, 12),
    "pasta_weekly": Task("pasta_daily.csv", 8, 4, 52, weeks="W-WED"),
    "pasta_daily": Task("pasta_daily.csv", 30, 7, 7),
    "m5": Task("m5_tiny_daily.csv", 28, 3, 7),
    "chicago": Task("chicago_l_daily.csv", 28, 4, 7, slice("2012-01-01", "2016-05-15")),
    "pedestrians": Task("pedestrian_hourly.csv", 168, 3, 168, slice("2016-03-28", "2016-08-28")),
    "flu": Task("surveillance/fluBYBW_counts.csv", 4, 26, 52),
    "measles": Task("surveillance/measlesWeserEms_counts.csv", 4, 9, 52),
    "norovirus": Task("surveillance/noroBE_counts.csv", 4, 26, 52),
    "dengue": Task("surveillance/dengueSJ_counts.csv", 8, 26, 52),
    "bank": Task("bank_halfhourly.csv", 140, 8, 140),
    "prescriptions": Task("pbs_monthly.csv", 12, 2, 12),
    "orders": Task("orders_daily.csv", 14, 6, 7),
    "page_views": Task("wiki_daily.csv", 28, 6, 7),
}


def splits(shared, task, back):
    """Training and test rows, for each window. ``back`` moves them all before the reported ones."""
    table = pd.read_csv(shared / "data" / task.file, index_col=0, parse_dates=True)
    table = table.loc[task.dates].astype(float)
    if task.weeks:
        table = table.resample(task.weeks).sum().iloc[:-1]
    end = len(table) - back * task.windows * task.h
    for window in range(task.windows, 0, -1):
        origin = end - window * task.h
        train = table.iloc[:origin].dropna(axis=1, how="all")
        yield train, table.iloc[origin : origin + task.h][train.columns]


def pinball(quantiles, test):
    """Twice the pinball loss over all observed cells; ``quantiles`` is (levels, series, steps)."""
    errors = test.to_numpy().T - quantiles
    levels = DECILES[:, None, None]
    return 2 * np.nansum(np.where(errors > 0, levels, levels - 1) * errors) / DECILES.size


def ours(train, test, n_jobs):
    """The deciles; and whether 90% intervals cover each series' total, and each time's sum."""
    forecast = Panel(AutoINGARCH(), n_jobs=n_jobs).fit(y=train).forecast(len(test))
    quantiles = forecast.quantiles(DECILES).to_numpy().T.reshape(DECILES.size, -1, len(test))
    complete = test.notna().all()
    totals = np.compress(complete, sums_inside(forecast.total(), test.sum())).tolist()
    # Sums take the series that have test counts, at the times when all of those do.
    is_live = test.notna().any()
    actual = test.loc[:, is_live].sum(axis=1, skipna=False)
    sums = forecast.aggregate(is_live).take(np.repeat(is_live.unique(), len(test)))
    inside = sums_inside(sums, actual.fillna(0).to_numpy())
    return quantiles, totals, np.compress(actual.notna(), inside).tolist()


def recent_quantiles(train, h, season, laps):
    """The quantiles of each series' latest counts in the same season."""
    past = train.ffill().fillna(0).to_numpy()[-laps * season :]
    past = past[len(past) % season :].reshape(-1, season, past.shape[1])
    by_season = np.quantile(past, DECILES, axis=0, method="inverted_cdf")
    return by_season[:, np.arange(h) % season].transpose(0, 2, 1)


def rivals(train, test, season, python):
    h = len(test)
    found = {f"recent, last {n} rows": recent_quantiles(train, h, 1, n) for n in (1, 4, 12, 52)}
    for laps in (4, 8, 16, 52):
        found[f"recent, last {laps} cycles"] = recent_quantiles(
            train, h, season if len(train) >= season else 1, laps
        )
    past = train.iloc[-max(PEER_ROWS, 4 * season) :].interpolate(limit_direction="both").fillna(0)
    if len(past) <= 2 * season:
        season = 1
    ets = "MSTL" if season > LONGEST_ETS_SEASON else "AutoETS"
    if theirs := statsforecast(python, past, h, season, [ets, "Theta"]):
        for name, label in ((ets, "AutoETS"), ("Theta", "Theta")):
            mean = theirs[name]
            sd = (theirs[f"{name} upper"] - mean) / norm.ppf(0.95)
            quantiles = mean + norm.ppf(DECILES)[:, None, None] * np.nan_to_num(sd)
            found[label] = np.maximum(np.round(quantiles), 0)
    return found


def score(task, args):
    losses, covered, size = [], {"totals covered": [], "sums covered": []}, 0.0
    for train, test in splits(args.shared, task, args.back):
        quantiles, totals, sums = ours(train, test, args.n_jobs)
        found = {"skcount": quantiles}
        if not args.alone:
            found |= rivals(train, test, task.season, args.statsforecast)
        losses.append({name: pinball(forecast, test) for name, forecast in found.items()})
        covered["totals covered"] += totals
        covered["sums covered"] += sums
        size += test.sum().sum()
    row = pd.DataFrame(losses).sum() / size
    recent = row.index.str.startswith("recent")
    # The best of these windows, picked with hindsight, which favours the rival.
    losses = {**row[~recent], "recent counts": row[recent].min()}
    return losses | {name: np.mean(inside) for name, inside in covered.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--back", type=int, default=0, help="1 scores the windows before these")
    parser.add_argument("--last", action="store_true", help="score the very end of each data set")
    parser.add_argument("--alone", action="store_true", help="leave out the rivals")
    parser.add_argument("--n-jobs", type=int)
    args = parser.parse_args()
    rows = {}
    for name in args.tasks:
        task = TASKS[name]
        if args.last:
            task = task._replace(dates=slice(task.dates.start, None))
        rows[name] = score(task, args)
        print(name, {key: float(f"{value:.4g}") for key, value in rows[name].items()}, flush=True)
    print(pd.DataFrame(rows).T.to_string(float_format="%.4f", na_rep=""))


if __name__ == "__main__":
    main()
