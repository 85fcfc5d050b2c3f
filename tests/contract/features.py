"""The features of the contract: each is a model that uses one, and data on which it matters.

The rows after ``TRAINING`` hold each feature's awkward case, such as a closed day or a far price.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, CountRegressor, CoupledINGARCH, Panel
from skcount.coupled import Part
from skcount.zeros import LogisticZeros, PersistentZeros

TRAINING = 90
DAYS = pd.date_range("2024-01-01", periods=TRAINING + 6, name="ds")
SERIES = pd.Index(["a", "b", "c"], name="unique_id")
ROWS = np.arange(len(DAYS))


class Feature(NamedTuple):
    name: str
    estimator: Any
    X: pd.DataFrame | None  # All series share it.
    y: pd.DataFrame

    @property
    def needs_many(self):
        return isinstance(self.estimator, Panel | CoupledINGARCH)

    @property
    def has_effects(self):
        return self.X is not None and "price" in self.X


def table(**columns):
    return pd.DataFrame(columns, DAYS, dtype=float)


def wide(counts):
    return pd.DataFrame(counts, DAYS, SERIES, dtype=float)


def poisson(means, seed):
    """Three series of different sizes, with a mean for each row."""
    return wide(np.random.default_rng(seed).poisson(np.outer(means, [1.0, 1.5, 0.7])))


PRICE = np.random.default_rng(0).uniform(1, 2, len(DAYS))


def covariates():
    """A second lag that matters, so that a model with lags is averaged with a component model."""
    X = table(price=PRICE)
    truth = INGARCH(2, 0, fixed={"intercept": 3, "obs_1": 0, "obs_2": 0.9, "x_price": -0.8})
    y = wide(truth.simulate(len(DAYS), X - 1.5, n_paths=3, random_state=6).T)
    X.iloc[TRAINING] = 9.0
    estimator = AutoINGARCH(period=1, families="poisson", links="identity", zero_inflation=False)
    return Feature("covariates", estimator, X, y)


def exposure():
    hours = np.where(ROWS % 7 == (TRAINING + 2) % 7, 0, 4 * PRICE)
    return Feature(
        "exposure", INGARCH(1, 0, exposure="hours"), table(hours=hours), poisson(2 * hours, 1)
    )


def censoring():
    """On every fourth day, the shelves are emptied by half of the usual demand."""
    is_short = ROWS % 4 == TRAINING % 4
    sales = poisson(20 / PRICE, 2)
    sales[is_short] = sales[is_short].clip(upper=5)
    X = table(price=PRICE, sold_out=is_short)
    return Feature("censoring", INGARCH(1, 0, censored="sold_out"), X, sales)


def trials():
    tested = np.random.default_rng(3).integers(10, 30, len(DAYS))
    positive = np.random.default_rng(4).binomial(tested[:, None], [0.5, 0.8, 0.3])
    estimator = INGARCH(1, 0, family="binomial", trials="tested")
    return Feature("trials", estimator, table(tested=tested), wide(positive))


def holidays():
    fairs = pd.Series("fair", DAYS[[12, 30, 55, 71, TRAINING]])
    y = poisson(np.where(DAYS.isin(fairs.index), 40, 10), 5)
    return Feature("holidays", ComponentINGARCH(holidays=fairs, seasonality=None), None, y)


def calendars_by_series():
    fairs, feasts = (
        pd.Series(name, DAYS[first::19]) for name, first in (("fair", 14), ("feast", 3))
    )
    y = poisson(np.where(DAYS.isin(fairs.index), 40, 10), 12)
    given = {"a": fairs, "b": [fairs, feasts], "c": ["PT", fairs]}
    panel = Panel(ComponentINGARCH(holidays=given, seasonality=None))
    return Feature("calendars by series", panel, None, y)


def closures():
    """The day after a closed one catches up."""
    is_closed = np.isin(ROWS, [9, 24, 36, 50, 66, 79, TRAINING + 2])
    y = poisson(np.where(np.roll(is_closed, 1), 40, 10) * ~is_closed, 13)
    estimator = ComponentINGARCH(calendar=True, exposure="open", seasonality=None)
    return Feature("closures", estimator, table(open=~is_closed), y)


def attributes():
    kinds = pd.DataFrame({"size": pd.cut([1, 9, 2], 2)}, SERIES)
    panel = Panel(ComponentINGARCH(seasonality=None), attributes=kinds)
    return Feature("attributes", panel, None, poisson(np.full(len(DAYS), 8), 6))


def missing_rows():
    X, y = table(price=PRICE), poisson(15 / PRICE, 7)
    y.iloc[[20, 41, 42, TRAINING + 2]] = np.nan
    X.iloc[41] = np.nan
    return Feature("missing rows", ComponentINGARCH(seasonality=None), X, y)


def zero_forms():
    storm = ROWS % 3 == TRAINING % 3
    is_kept = np.random.default_rng(8).random(len(DAYS)) > np.where(storm, 0.6, 0.1)
    estimator = INGARCH(1, 0, zero_inflation=LogisticZeros(["storm"]), alpha=0.1)
    return Feature(
        "zero forms", estimator, table(storm=storm, price=PRICE), poisson(8 * is_kept, 9)
    )


def regressor():
    estimator = CountRegressor(Ridge(), lags=1)
    return Feature("regressor", estimator, table(price=PRICE), poisson(15 / PRICE, 11))


def coupled_series():
    """No day is closed, since its forecasts would then draw what that day hid."""
    parts = {"endemic": Part(), "own": Part(), "spread": Part()}
    estimator = CoupledINGARCH(exposure="hours", period=1, robust=False, **parts)
    return Feature("coupled series", estimator, table(hours=PRICE), poisson(8 * PRICE, 10))


def all_together(name, estimator):
    """Prices, closed days, stock-outs, blanks and zeros in one table, so that features meet."""
    hours, short, stormy = exposure().X, censoring().X, zero_forms()
    X = pd.concat([np.ceil(hours), short, stormy.X["storm"]], axis=1)
    y = stormy.y.clip(upper=X["hours"], axis=0)
    y[X["sold_out"] == 1] = y[X["sold_out"] == 1].clip(lower=1, upper=2)
    y[X["hours"] == 0] = 0
    y.iloc[[21, 43]] = np.nan
    return Feature(name, estimator, X, y)


WITH_LAGS = INGARCH(
    1,
    0,
    family="betabinomial",
    trials="hours",
    censored="sold_out",
    zero_inflation=LogisticZeros(["storm"]),
)
WITH_COMPONENTS = holidays().estimator.set_params(
    exposure="hours", censored="sold_out", zero_inflation=PersistentZeros()
)

FEATURES = [
    covariates(),
    exposure(),
    censoring(),
    trials(),
    holidays(),
    calendars_by_series(),
    closures(),
    attributes(),
    missing_rows(),
    zero_forms(),
    regressor(),
    coupled_series(),
    all_together("all with lags", WITH_LAGS),
    all_together("all with components", WITH_COMPONENTS),
]
