"""Pasta sales with promotions as a covariate, beside a global LightGBM that knows them too."""

import argparse

import numpy as np
import pandas as pd
from common import add_arguments

from skcount import AutoINGARCH, Panel

H = 28
#: LightGBM learns from forecast origins this many days apart, after a year of history.
ORIGIN_STEP, FIRST_ORIGIN = 9, 364
WINDOWS = (7, 28, 91, 364)


def rmsse(means, train, test):
    """``means`` is (steps, series). Closed days are left out."""
    return (((means - test) ** 2).mean() / (train.diff() ** 2).mean()).pow(0.5).mean()


def features(sales, promotions, origin):
    """A row for each step and item, from the sales before the origin and all promotions."""
    days = promotions.index[origin : origin + H]
    columns = {}
    for window in WINDOWS:
        recent = sales.iloc[origin - window : origin]
        promoted = promotions.iloc[origin - window : origin] > 0
        columns[f"mean_{window}"] = recent.mean()
        columns[f"plain_{window}"] = recent.where(~promoted).mean()
        columns[f"promoted_{window}"] = recent.where(promoted).mean()
    columns["zeros_28"] = (sales.iloc[origin - 28 : origin] == 0).mean()
    columns["item"] = np.arange(sales.shape[1])
    table = {name: np.tile(np.asarray(values), H) for name, values in columns.items()}
    table["promotion"] = promotions.iloc[origin : origin + H].to_numpy().ravel()
    by_day = {"step": np.arange(H), "weekday": days.day_of_week, "day": days.day_of_year}
    table |= {name: np.repeat(values, sales.shape[1]) for name, values in by_day.items()}
    return pd.DataFrame(table)


def lightgbm_means(train, promotions, objective):
    import lightgbm

    origins = range(len(train) - H, FIRST_ORIGIN, -ORIGIN_STEP)
    X = pd.concat([features(train, promotions, origin) for origin in origins])
    y = np.concatenate([train.iloc[origin : origin + H].to_numpy().ravel() for origin in origins])
    model = lightgbm.LGBMRegressor(
        objective=objective, n_estimators=500, learning_rate=0.04, num_leaves=63, verbose=-1
    )
    model.fit(X[~np.isnan(y)], y[~np.isnan(y)], categorical_feature=["item"])
    return model.predict(features(train, promotions, len(train))).reshape(H, -1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--back", type=int, default=0, help="move the origin this many horizons")
    args = parser.parse_args()
    sales, promotions = (
        pd.read_csv(args.shared / "data" / file, index_col=0, parse_dates=True)
        for file in ("pasta_daily.csv", "pasta_promo_daily.csv")
    )
    promotions = promotions.fillna(0.0)  # Closed days have no flag.
    end = len(sales) - args.back * H
    train, test = sales.iloc[: end - H], sales.iloc[end - H : end]
    X = promotions.unstack().to_frame("promotion")
    for name, covariates in (("without promotions", None), ("with promotions", X)):
        forecast = Panel(AutoINGARCH()).fit(covariates, train).forecast(H, covariates)
        means = forecast.mean().to_numpy().reshape(-1, H).T
        print(f"Panel(AutoINGARCH()), {name}: {rmsse(means, train, test):.4f}", flush=True)
    try:
        for objective in ("poisson", "tweedie"):
            means = lightgbm_means(train, promotions, objective)
            print(f"LightGBM, {objective} loss: {rmsse(means, train, test):.4f}", flush=True)
    except ImportError:
        print("skipped: lightgbm is absent")


if __name__ == "__main__":
    main()
