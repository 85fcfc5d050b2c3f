"""Seeded results of every estimator, to show that a change to the code left them as they were.

    PYTHONPATH=RELEASE python -P seeded.py record FILE    # RELEASE is a checkout of a release
    python seeded.py compare FILE

Run both on one machine: another processor rounds differently, and a simulated count may then flip.
"""

import argparse
import pickle
import warnings

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CoupledINGARCH,
    Panel,
    PeriodicINGARCH,
    diagnostics,
    monitoring,
)
from skcount._backtesting import backtest
from skcount.forecasting import CountForecaster
from skcount.zeros import ConstantZeros, LogisticZeros, PersistentZeros, SinusoidalZeros

DAYS = pd.date_range("2023-01-02", periods=190)
TRAINING, KNOWN = 160, 175


def panel_data():
    """Five series with gaps and a late start; covariates by series; and covariates they share."""
    rng = np.random.default_rng(0)
    price, hours = rng.uniform(1, 2, (190, 5)), rng.uniform(6, 10, (190, 5))
    level = np.exp(np.cumsum(rng.normal(0, 0.06, (190, 5)), axis=0)) * [0.4, 2, 5, 12, 30]
    mean = level * (1 + 0.5 * (DAYS.day_of_week >= 5))[:, None] * hours / 8 / price
    y = pd.DataFrame(rng.poisson(mean * rng.gamma(8, 1 / 8, mean.shape)), DAYS, list("abcde")) * 1.0
    y["e"] = INGARCH(2, 0, fixed={"intercept": 1, "obs_1": 0, "obs_2": 0.8}).simulate(
        190, random_state=0
    )[0]
    y.iloc[:30, 1] = y.iloc[[50, 51, 158, 164, 180], 2] = np.nan
    columns = {"price": price, "hours": hours}
    X = pd.DataFrame({k: pd.DataFrame(v, DAYS, y.columns).unstack() for k, v in columns.items()})
    return y, X, X.loc["c"]


def models():
    """Each model with its y and X."""
    y, by_series, shared = panel_data()
    scaled = StandardScaler().set_output(transform="pandas")
    for family in ("poisson", "nbinom", "nbinom1", "genpoisson", "doublepoisson"):
        for link in ("identity", "log"):
            yield INGARCH(family=family, link=link, exposure="hours"), y["c"], shared
    single = [
        INGARCH(2, 1, zero_inflation=SinusoidalZeros(7), method="em"),
        INGARCH(family="nbinom", method="qmle", init="marginal"),
        INGARCH(1, 0, zero_inflation=PersistentZeros(hurdle=True), skip=5),
        PeriodicINGARCH(2, link="log", zero_inflation=ConstantZeros()),
        INAR(2, family="nbinom", zero_inflation=LogisticZeros(period=7)),
        ComponentINGARCH(),
        AutoINGARCH(),
        AutoINGARCH(criterion="log", max_order=1),
    ]
    for model in single:
        yield model, y["c"], None
    yield AutoINGARCH(exposure="hours"), y["e"], shared
    yield ComponentINGARCH(exposure="hours"), y["c"], shared
    for X in (None, shared, by_series):
        yield Panel(AutoINGARCH()), y, X
        yield Panel(INGARCH(family="nbinom"), share=X is None), y, X
        yield CoupledINGARCH(), y, X
    yield Panel(make_pipeline(scaled, ComponentINGARCH())), y, by_series
    yield CoupledINGARCH(family="nbinom1", zero_inflation=ConstantZeros()), y, None


def described(dist):
    return dist.to_frame().assign(variance=dist.var().to_numpy())


def results_of(model, y, X):
    """Each result by name, as a function."""

    def rows(start, stop):
        if X is None:
            return None, y[start:stop]
        return X[X.index.get_level_values(-1).isin(DAYS[start:stop])], y[start:stop]

    def long(start, stop):
        counts = y[start:stop].ffill().bfill()
        return counts.unstack().to_frame("y") if y.ndim == 2 else counts

    def through_sktime():
        forecaster = CountForecaster(model).fit(long(0, TRAINING))
        forecaster.update(long(TRAINING - 3, KNOWN) + 1, update_params=False)
        return forecaster.predict_quantiles([-2, 1, 3], alpha=[0.2, 0.9])

    later, everything = rows(KNOWN, None), pd.DataFrame(index=DAYS) if X is None else X
    yield "params", lambda: model.fit(*rows(0, TRAINING)).params_
    yield "summary", lambda: model.summary().table
    yield "training", lambda: described(model.one_step())
    yield "residuals", lambda: model.residuals("quantile")
    yield "anscombe", lambda: model.residuals("anscombe")
    yield "one step", lambda: described(model.one_step(*rows(150, None)))
    yield "rolling", lambda: described(model.rolling_forecast(*rows(155, None), horizon=3))
    yield "simulate", lambda: model.simulate(40, rows(0, 40)[0], 3, random_state=1)
    yield "predict", lambda: model.predict(everything)
    yield "update", lambda: model.update(*rows(155, KNOWN)).score(*later)
    yield "forecast", lambda: described(model.forecast(6, X))
    yield "paths", lambda: model.forecast(6, X, n_paths=50, random_state=3).paths
    yield "total", lambda: described(model.forecast(6, X).total())
    yield "sum", lambda: described(model.forecast(6, X).aggregate())
    yield "monitor", lambda: monitoring.monitor(model, 2 * later[1], later[0], alpha=0.05)
    yield "cusum", lambda: monitoring.cusum(model, later[1], later[0])
    yield "pit", lambda: diagnostics.pit_histogram(model)
    yield "backtest", lambda: backtest(model, y, X, horizon=3, windows=2, refit=False).scores()
    if X is None:
        yield "sktime", through_sktime
    if y.ndim == 1:
        yield "sandwich", lambda: model.covariance("sandwich")
        yield "bootstrap", lambda: model.bootstrap(5)
        yield "uncertain", lambda: described(model.forecast(2, X, parameter_uncertainty=4))


def all_results():
    warnings.simplefilter("ignore")
    results = {}
    for number, (model, y, X) in enumerate(models()):
        for name, result in results_of(model, y, X):
            value = result()
            table = pd.DataFrame(np.atleast_1d(value).ravel() if np.ndim(value) != 2 else value)
            results[f"{number} {' '.join(repr(model).split())}: {name}"] = table
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file")
    args, results = parser.parse_args(), all_results()
    if args.action == "record":
        with open(args.file, "xb") as file:
            pickle.dump(results, file)
        return
    with open(args.file, "rb") as file:
        recorded = pickle.load(file)
    n_different = 0
    for name, table in recorded.items():
        try:
            pd.testing.assert_frame_equal(results[name], table, rtol=1e-7, atol=1e-9)
        except AssertionError as error:
            n_different += 1
            print(name, str(error)[:200].replace("\n", " "))
    print(f"{len(recorded) - n_different} of {len(recorded)} results are the same")


if __name__ == "__main__":
    main()
