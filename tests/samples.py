"""Simulated series that several tests use."""

import numpy as np
import pandas as pd

from skcount import INGARCH
from skcount.zeros import ConstantZeros, ZeroForm

DYNAMICS = {"intercept": 1.5, "obs_1": 0.4, "mean_1": 0.3}
FAMILIES = ["poisson", "nbinom", "nbinom1", "genpoisson", "doublepoisson"]
WITH_DISPERSION = ["nbinom", "nbinom1", "genpoisson", "doublepoisson"]
UNDERDISPERSED = ["genpoisson", "doublepoisson"]
TRUTHS = {"identity": DYNAMICS, "log": {"intercept": 0.5, "obs_1": 0.4, "mean_1": 0.3}}
_DAYS = pd.date_range("2020-01-01", periods=140)
INDEXES = {
    "days": _DAYS,
    "no freq": pd.DatetimeIndex(list(_DAYS)),
    "month starts": pd.date_range("2001-01-01", periods=140, freq="MS"),
    "month ends": pd.date_range("2001-01-31", periods=140, freq="ME"),
    "mid-month": pd.date_range("2001-01-15", periods=140, freq=pd.DateOffset(months=1)),
    "quarters": pd.date_range("2001-02-01", periods=140, freq="QS-FEB"),
    "four weeks": pd.date_range("2001-01-01", periods=140, freq="28D"),
    "business days": pd.bdate_range("2021-01-01", periods=140),
    "days across a clock change": pd.date_range(
        "2021-01-01", periods=140, freq="D", tz="Europe/Berlin"
    ),
    "hours across a clock change": pd.date_range(
        "2021-10-27", periods=140, freq="h", tz="Europe/Berlin"
    ),
    "periods": pd.period_range("2001-01", periods=140, freq="M"),
    "weekly periods": pd.period_range("2001-01-01", periods=140, freq="W"),
    "years": pd.Index(np.arange(1850, 1990)),
    "steps of five": pd.RangeIndex(10, 710, 5),
}


def dated(values, freq="D", start="2020-01-01"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq), name="cases")


def zinb(n=200, seed=0):
    fixed = {**DYNAMICS, "dispersion": 0.2, "zero_prob": 0.2}
    return dated(
        INGARCH(family="nbinom", zero_inflation=ConstantZeros(), fixed=fixed).simulate(
            n, random_state=seed
        )[0]
    )


def covariates(y, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"a": rng.normal(size=len(y)), "b": rng.random(len(y)) + 0.5}, index=y.index
    )


class WaveZeros(ZeroForm):
    """A user's own form, equal to LogisticZeros(period=7)."""

    def parameter_names(self):
        return ["zero_a", "zero_b", "zero_c"]

    def probability(self, params, t, X):
        angle = 2 * np.pi * t / 7
        return 0.5 + 0.5 * np.tanh(
            0.5 * (params[0] + params[1] * np.sin(angle) + params[2] * np.cos(angle))
        )
