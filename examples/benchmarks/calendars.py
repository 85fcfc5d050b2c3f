"""What naming a country's holidays costs where they do nothing, and finds where they act.

Counts are simulated by day, with a weekly and a yearly season and a wandering level, and added up
to weeks and months. The year after the training rows is forecast.
"""

import argparse
import warnings
import zlib

import holidays
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from suite import DECILES, pinball

from skcount import AutoINGARCH, Panel

#: Between them they have lunar dates, days in lieu, bridge days, other weekends and renamings.
COUNTRIES = (
    *("US", "GB-ENG", "DE-BY", "FR", "IT", "ES", "NL", "SE", "PL", "GR", "RU", "TR"),
    *("IL", "SA", "EG", "PK", "IN", "CN", "JP", "KR", "ID", "TH", "AU-VIC", "BR", "MX", "ZA"),
)
#: Each step's frequency, and its years of training.
STEPS = {"daily": ("D", 4), "weekly": ("W-SUN", 6), "monthly": ("MS", 10)}
WEEKDAYS = np.array([1.1, 1.0, 1.0, 1.0, 1.2, 0.9, 0.8])


def holiday_factors(code, days, rng):
    """Most holidays lower the counts, and a few double them. A day in lieu is like its holiday."""
    country, _, region = code.partition("-")
    with warnings.catch_warnings(action="ignore"):
        calendar = holidays.country_holidays(
            country, region or None, set(days.year), language="en_US"
        )
    printed = pd.Series(calendar).rename(pd.Timestamp).reindex(days).dropna()
    names = (
        printed.str.split("; ")
        .str[0]
        .str.replace(r" \(.*|Alternative holiday for ", "", regex=True)
    )
    names = names.str.replace("King", "Queen")
    factors = {name: rng.choice([0.1, 0.4, 0.4, 0.6, 2.0]) for name in sorted(set(names))}
    return names.map(factors).reindex(days).fillna(1.0), printed


def simulate(code, step, has_effects, n_series, seed, year):
    """The counts, their means with and without the holidays, and the rows with a new spelling."""
    rng = np.random.default_rng([zlib.crc32(f"{code} {step}".encode()), seed])
    frequency, n_years = STEPS[step]
    days = pd.date_range(f"{year - n_years}-01-01", f"{year}-12-31")
    factors, printed = holiday_factors(code, days, rng)
    wave = 0.2 * np.sin(2 * np.pi * (days.day_of_year.to_numpy() / 365.25 + rng.random()))
    season = WEEKDAYS[days.day_of_week] * np.exp(wave + rng.normal(0, 0.1, 12)[days.month - 1])
    levels = np.exp(rng.normal(0, 0.002, (days.size, n_series)).cumsum(axis=0))
    plain = pd.DataFrame(season[:, None] * levels * np.exp(rng.normal(4, 1, n_series)), days)
    means = plain.mul(factors, axis=0) if has_effects else plain
    counts = pd.DataFrame(rng.poisson(means * rng.gamma(100, 0.01, means.shape)), days)
    is_new = ~printed.isin(printed[printed.index.year < year]) & printed.str.contains(
        "(", regex=False
    )
    tables = counts, means, plain, is_new.reindex(days, fill_value=False)
    whole = slice(1, -1) if step == "weekly" else slice(None)
    return [table.resample(frequency).sum()[whole] for table in tables]


def forecast(train, h, code, is_pooled):
    panel = Panel(AutoINGARCH(holidays=code), share=is_pooled, progress=False, n_jobs=1)
    return panel.fit(y=train).forecast(h, n_paths=300)


def trial(code, step, has_effects, is_pooled, args):
    counts, means, plain, n_new = simulate(
        code, step, has_effects, args.series, args.seed, args.year
    )
    is_test = counts.index.year == args.year
    train, test = counts[~is_test], counts[is_test]
    row = {"country": code, "step": step, "effects": has_effects, "pooled": is_pooled}
    for name, given in {"without": None, "with": code}.items():
        with warnings.catch_warnings(action="ignore"):
            result = forecast(train, len(test), given, is_pooled)
        quantiles = result.quantiles(DECILES).to_numpy().T.reshape(DECILES.size, -1, len(test))
        scales = np.sqrt(means[is_test].mean().to_numpy())  # so that each series has a say
        row[name] = pinball(quantiles / scales[:, None], test / scales)
    if has_effects:
        # The log effect that was forecast, against the true one, from the rows with the least.
        true = np.log(means / plain)[is_test].mean(axis=1).to_numpy()
        predicted = result.mean().to_numpy().reshape(-1, len(test)).T
        found = np.log(predicted / plain[is_test].to_numpy()).mean(axis=1)
        errors = found - true - np.median(found - true)
        for name, rows in {"all": true != 0, "respelt": n_new[is_test].to_numpy() > 0}.items():
            row[f"{name} error"], row[f"{name} size"] = np.abs([errors, true])[:, rows].sum(axis=1)
    return row


def summary(rows):
    ratios = rows["with"] / rows["without"]
    figures = {"loss ratio": np.exp(np.log(ratios).mean()), "its error": np.log(ratios).sem()}
    figures["worst country"] = ratios.max()
    for name in ("all", "respelt") if rows["all size"].notna().any() else ():
        figures[f"recovered, {name}"] = 1 - rows[f"{name} error"].sum() / rows[f"{name} size"].sum()
    return pd.Series(figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("countries", nargs="*", default=COUNTRIES)
    parser.add_argument("--steps", nargs="*", default=list(STEPS))
    parser.add_argument("--series", type=int, default=6)
    parser.add_argument("--seed", type=int, default=1, help="0 chose the defaults")
    parser.add_argument("--year", type=int, default=2027, help="the one to forecast")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--csv", help="a file for each country's figures")
    args = parser.parse_args()
    rows = Parallel(args.n_jobs)(
        delayed(trial)(code, step, has_effects, is_pooled, args)
        for step in args.steps
        for code in args.countries
        for has_effects in (False, True)
        for is_pooled in (False, True)
    )
    table = pd.DataFrame(rows)
    if args.csv:
        table.to_csv(args.csv, index=False)
    groups = table.groupby(["effects", "step", "pooled"])
    print(
        pd.DataFrame({key: summary(rows) for key, rows in groups}).T.to_string(
            float_format="%.3f", na_rep=""
        )
    )


if __name__ == "__main__":
    main()
