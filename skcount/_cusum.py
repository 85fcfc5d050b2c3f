"""The CUSUM of one series: its in-control distribution, statistics and limit."""

import math

import numpy as np
import pandas as pd

from ._core.fitted_model import SeriesForecast
from ._core.mixtures import Distributions, Forecast
from .exceptions import ModelWarning, warn
from .kernels.records import Floats

#: A log-likelihood ratio is all but linear in the count, and is interpolated between this many.
_KNOTS = 24

#: Far above any limit that a CUSUM needs, even for counts that persist; and the factor to within
#: which a limit is found.
_HIGHEST_LIMIT, _LIMIT_PRECISION = 1e6, 1.001

#: A lower limit would raise an alarm on no evidence.
_LOWEST_LIMIT = 0.01

#: Paths with fewer alarms than this set a limit that is mostly chance.
_FEWEST_ALARMS = 10
#: Known counts have outrun their forecasts if they rose faster than this share of the paths, on
#: average over three stretches. By chance that happens once in 20 times.
_OUTRUN = 0.78


def _missed_growth(replay: SeriesForecast) -> tuple[float, float]:
    """The log growth per row by which counts outran their forecast, and the paths' share below."""
    steps = np.arange(1.0, replay.counts.size + 1.0) * ~np.isnan(replay.counts)
    means, observed = replay.forecast.dist.mean, steps @ np.nan_to_num(replay.counts)
    expected = steps @ means
    # A case is added to either side, so that a forecast of next to none gives no endless growth.
    log_ratio = math.log((observed + 1.0) / (expected + 1.0))
    growth = log_ratio * (expected + 1.0) / (steps**2 @ means + 1.0)
    return growth, float(np.mean(steps @ replay.forecast.paths < observed))


def missed_trend(replays: list[SeriesForecast]) -> float:
    """The growth that a model's forecasts left out in three stretches; 0 if that may be chance.

    A step or an outbreak shows in only one, which the median passes over.
    """
    growths, shares = np.array([_missed_growth(replay) for replay in replays]).T
    return max(float(np.median(growths)), 0.0) if shares.mean() > _OUTRUN else 0.0


def with_trend(forecast: Forecast, growth: float) -> Forecast:
    if not growth:
        return forecast
    factors = np.exp(growth * np.arange(1, forecast.dist.size + 1))
    return Forecast(raised(forecast.dist, factors), np.round(factors[:, None] * forecast.paths))


def chart_of(
    forecast: Forecast, counts: Floats, ratio: float, alpha: float, limit: float | None
) -> pd.DataFrame:
    """The CUSUM of one series."""
    dist, higher = forecast.dist, raised(forecast.dist, ratio)
    if limit is None:
        if alpha * forecast.paths.size < _FEWEST_ALARMS:
            warn(
                f"{forecast.paths.shape[1]} paths hold too few alarms at alpha={alpha:g} to set a "
                "limit well. Raise n_paths.",
                ModelWarning,
            )
        limit = limit_for(path_log_ratios(dist, higher, forecast.paths), alpha)
    statistics = cumulate(log_ratios(dist, higher, counts)[:, None], limit)[:, 0]
    columns = {"count": counts, "expected": dist.mean, "statistic": statistics, "limit": limit}
    return pd.DataFrame(columns).assign(alarm=statistics >= limit)


def raised(dist: Distributions, ratio: float | Floats) -> Distributions:
    """The distribution with its intensities, and any units that may survive, multiplied."""
    components = dist.components
    ratios = np.repeat(np.broadcast_to(ratio, dist.size), np.diff(components.offsets))
    past = np.round(ratios[:, None] * components.past)
    return Distributions(components._replace(lam=ratios * components.lam, past=past))


def log_ratios(dist: Distributions, higher: Distributions, counts: Floats) -> Floats:
    """Each count's evidence for the higher distribution; none if missing, or neither allows it."""
    known = np.nan_to_num(counts)
    usual, high = dist.logpmf(known), higher.logpmf(known)
    says_nothing = np.isnan(counts) | (usual == high)
    return np.subtract(high, usual, out=np.zeros(counts.size), where=~says_nothing)


def path_log_ratios(dist: Distributions, higher: Distributions, paths: Floats) -> Floats:
    """The same for simulated counts, as (rows, paths)."""
    low, high = np.log1p(paths.min(axis=1)), np.log1p(paths.max(axis=1))
    spaced = np.round(np.expm1(np.linspace(low, high, _KNOTS, axis=1)))
    knots = np.maximum(spaced, spaced[:, :1] + np.arange(_KNOTS))  # Small counts each get one.
    ratios = np.column_stack([log_ratios(dist, higher, knot.copy()) for knot in knots.T])
    return np.array([np.interp(*row) for row in zip(paths, knots, ratios, strict=True)])


def cumulate(ratios: Floats, limit: float) -> Floats:
    """The statistics, for ratios by (rows, paths). One that reaches the limit restarts its sum."""
    statistics, current = np.empty(ratios.shape), np.zeros(ratios.shape[1])
    for row, row_ratios in enumerate(ratios):
        statistics[row] = current = np.maximum(current + row_ratios, 0.0)
        current *= current < limit
    return statistics


def limit_for(ratios: Floats, alpha: float) -> float:
    """By bisection, the lowest limit at which at most alpha of these rows are alarms."""
    low, high = _LOWEST_LIMIT, _HIGHEST_LIMIT
    while high > _LIMIT_PRECISION * low:
        middle = math.sqrt(low * high)
        if (cumulate(ratios, middle) >= middle).mean() <= alpha:
            high = middle
        else:
            low = middle
    return high
