"""Forecasts and nowcasts of disease counts, from the reports that were known at each date."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import add_arguments
from epidemics import by_unit, counts

from skcount import AutoINGARCH, CountEnsemble, CoupledINGARCH, Nowcaster, Panel, metrics, warm_up

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]


def recipe(population):
    """What the manual advises for a forecast hub."""
    members = [
        ("auto", Panel(AutoINGARCH(), progress=False)),
        ("coupled", CoupledINGARCH(population=population)),
    ]
    return CountEnsemble(members)


def reports_of(shared, name):
    file = shared / f"data/reports/{name}.csv.gz"
    return pd.read_csv(file, dtype={"unique_id": str}, parse_dates=["ds", "reported"])


def show(name, tables):
    """Each table has quantiles, and the count as it turned out."""
    table = pd.concat(tables, ignore_index=True).dropna()
    actual = table.pop("count")
    score = metrics.weighted_interval_score(actual, table)
    inside = actual.between(table[0.025], table[0.975]).mean()
    print(f"{name}: WIS {score:.4g}; {inside:.1%} in their 95% intervals", flush=True)


def season(name, vintages, truth, population):
    tables = {"ensemble": [], "auto": [], "coupled": []}
    for y in vintages:
        model = recipe(population).fit(y=y)
        for key, estimator in ({"ensemble": model} | model.estimators_).items():
            quantiles = estimator.forecast(4).quantiles(metrics.HUB_LEVELS)
            tables[key].append(quantiles.assign(count=truth.unstack().reindex(quantiles.index)))
    for key, by_date in tables.items():
        show(f"{name}, {key}", by_date)


def flu24(shared):
    files = sorted((shared / "data/surveillance/flusight_vintages").glob("*.csv"))
    vintages = (pd.read_csv(file, index_col=0, parse_dates=True) for file in files)
    population = by_unit(shared, "flusight_population")["population"]
    season("2024/25", vintages, counts(shared, "flusight"), population)


def flu25(shared):
    reports = reports_of(shared, "flu_snapshots")
    file = shared / "data/reports/us_population.csv"
    population = pd.read_csv(file, dtype={"unique_id": str}, index_col=0)["population"]

    def as_known(date):
        known = reports[reports["reported"] <= date]
        latest = known.drop_duplicates(["unique_id", "ds"], keep="last")
        return latest.pivot(index="ds", columns="unique_id", values="y").asfreq("W-SAT").round()

    dates = pd.date_range("2025-11-22", "2026-05-30", freq="W-SAT")
    season("2025/26", map(as_known, dates), as_known(reports["reported"].max()), population)


def nowcasts(name, reports, series, dates, max_delay, n_rows, window, h):
    """Of one series' last sums of ``window`` counts, and of its next h counts."""
    model = Nowcaster(Panel(AutoINGARCH(), progress=False), max_delay=max_delay)
    truth = reports[reports["unique_id"] == series].groupby("ds")["y"].sum()
    tables, seconds = {"as reported": [], "nowcast": [], "forecast": []}, []
    for date in dates:
        start = time.perf_counter()
        nowcast = model.fit(y=reports, as_of=date).nowcast()
        seconds.append(time.perf_counter() - start)
        paths = pd.DataFrame(nowcast.paths.T, nowcast.index).loc[series]
        actual = truth.reindex(paths.index, fill_value=0).rolling(window).sum()
        for key, table in {"nowcast": paths, "as reported": model.reported_[[series]]}.items():
            sums = table.rolling(window).sum().iloc[-n_rows:]
            quantiles = pd.DataFrame(np.quantile(sums, LEVELS, axis=1).T, sums.index, LEVELS)
            tables[key].append(quantiles.assign(count=actual))
        if h:
            quantiles = model.forecast(h).quantiles(LEVELS).loc[series]
            tables["forecast"].append(
                quantiles.assign(count=truth.reindex(quantiles.index, fill_value=0))
            )
    for key, by_date in tables.items():
        if by_date:
            show(f"{name}, {key}", by_date)
    print(f"{name}: a fit and a nowcast take {np.median(seconds):.1f} s")


def covid(shared):
    dates = pd.date_range("2021-11-22", "2022-04-29")
    nowcasts("COVID-19", reports_of(shared, "covid"), "00+", dates, 40, n_rows=29, window=7, h=0)


def dengue(shared):
    dates = pd.date_range("2000-01-03", "2010-06-28", freq="5W-MON")
    nowcasts("dengue", reports_of(shared, "dengue"), "PR", dates, 10, n_rows=4, window=1, h=4)


def main():
    sections = {section.__name__: section for section in (flu24, flu25, covid, dengue)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    args = parser.parse_args()
    warm_up()
    warnings.simplefilter("ignore", UserWarning)
    for name in args.only:
        sections[name](args.shared)


if __name__ == "__main__":
    main()
