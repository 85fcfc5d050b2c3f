"""The CUSUM chart of one series: its in-control distribution, statistics and limit.

``dist`` is the in-control distribution of each watched row, and ``higher`` the same with its
intensity multiplied by the ratio to detect. A row's log-likelihood ratio is log higher(y) - log
dist(y). The statistic is the running sum of those, held at or above 0 (Höhle and Paul, 2008).
"""

import math

import numpy as np
import pandas as pd

from ._core.fitted_model import SeriesForecast
from ._core.mixtures import Distributions, Forecast
from .exceptions import ModelWarning, warn
from .kernels.records import Floats

#: A log-likelihood ratio is all but linear in the count, so it is interpolated between this many
#: counts. Set by hand: each costs two passes of the log pmf, and a row whose paths span few counts
#: has one at each.
_KNOTS = 24

#: The top of the search for a limit, which is far above any that a CUSUM needs, even for counts
#: that persist; and the factor to within which a limit is found. Together they take 15 bisections.
_HIGHEST_LIMIT, _LIMIT_PRECISION = 1e6, 1.001

#: The bottom of that search. It is a likelihood ratio of 1.01, so a lower limit would raise an
#: alarm on no evidence.
_LOWEST_LIMIT = 0.01

#: Paths with fewer alarms than this set a limit that is mostly chance, and get a warning. A count
#: of 10 has a standard error of about a third of itself.
_FEWEST_ALARMS = 10
#: Known counts have outrun their forecasts if they rose faster than this share of the paths, on
#: average over three stretches. If the model holds, the shares are about uniform, and the mean of
#: three independent ones is above this once in 20 times.
_OUTRUN = 0.78


def _missed_growth(replay: SeriesForecast) -> tuple[float, float]:
    """How much faster some known counts grew than their forecast from the rows before them.

    Let the counts have the means m_t exp(g t) at the steps t = 1, 2, ..., where m_t is the
    forecast's mean. To first order in g, log(sum t y_t / sum t m_t) = g sum t^2 m_t / sum t m_t,
    which is solved for g. Missing counts are left out of the sums.

    Returns
    -------
    growth : float
        g, the log growth per row.
    share : float
        The share of the simulated paths whose sum t y_t is below that of the counts.
    """
    steps = np.arange(1.0, replay.counts.size + 1.0) * ~np.isnan(replay.counts)
    means, observed = replay.forecast.dist.mean, steps @ np.nan_to_num(replay.counts)
    expected = steps @ means
    # A case is added to either side, so that a forecast of next to none gives no endless growth.
    log_ratio = math.log((observed + 1.0) / (expected + 1.0))
    growth = log_ratio * (expected + 1.0) / (steps**2 @ means + 1.0)
    return growth, float(np.mean(steps @ replay.forecast.paths < observed))


def missed_trend(replays: list[SeriesForecast]) -> float:
    """The log growth per row that forecasts of three stretches missed; 0 if that may be chance.

    It is the median of the three, and never negative. A step or an outbreak shows in only one
    stretch, which the median passes over.
    """
    growths, shares = np.array([_missed_growth(replay) for replay in replays]).T
    return max(float(np.median(growths)), 0.0) if shares.mean() > _OUTRUN else 0.0


def with_trend(forecast: Forecast, growth: float) -> Forecast:
    """The forecast with its distribution and paths at step t multiplied by exp(growth * t)."""
    if not growth:
        return forecast
    factors = np.exp(growth * np.arange(1, forecast.dist.size + 1))
    return Forecast(raised(forecast.dist, factors), np.round(factors[:, None] * forecast.paths))


def chart_of(
    forecast: Forecast, counts: Floats, ratio: float, alpha: float, limit: float | None
) -> pd.DataFrame:
    """The table of ``cusum`` for one series. With no ``limit``, the forecast's paths set one."""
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
    """The distributions with their means multiplied by ``ratio``, a number or one for each row.

    It multiplies the intensities, and the past counts of an INAR model whose units may survive.
    """
    components = dist.components
    ratios = np.repeat(np.broadcast_to(ratio, dist.size), np.diff(components.offsets))
    past = np.round(ratios[:, None] * components.past)
    return Distributions(components._replace(lam=ratios * components.lam, past=past))


def log_ratios(dist: Distributions, higher: Distributions, counts: Floats) -> Floats:
    """Each count's log-likelihood ratio; 0 if it is missing, or neither distribution allows it."""
    known = np.nan_to_num(counts)
    usual, high = dist.logpmf(known), higher.logpmf(known)
    says_nothing = np.isnan(counts) | (usual == high)
    return np.subtract(high, usual, out=np.zeros(counts.size), where=~says_nothing)


def path_log_ratios(dist: Distributions, higher: Distributions, paths: Floats) -> Floats:
    """The log-likelihood ratios of simulated counts. Both are of shape (rows, paths).

    In each row they are exact at ``_KNOTS`` counts, evenly spaced in log(1 + count) over the paths'
    range, and are interpolated between those.
    """
    low, high = np.log1p(paths.min(axis=1)), np.log1p(paths.max(axis=1))
    spaced = np.round(np.expm1(np.linspace(low, high, _KNOTS, axis=1)))
    knots = np.maximum(spaced, spaced[:, :1] + np.arange(_KNOTS))  # Small counts each get one.
    ratios = np.column_stack([log_ratios(dist, higher, knot.copy()) for knot in knots.T])
    return np.array([np.interp(*row) for row in zip(paths, knots, ratios, strict=True)])


def cumulate(ratios: Floats, limit: float) -> Floats:
    """The CUSUM statistics of log-likelihood ratios. Both are of shape (rows, paths).

    After a statistic that reaches the limit, the sum of that path starts again from 0.
    """
    statistics, current = np.empty(ratios.shape), np.zeros(ratios.shape[1])
    for row, row_ratios in enumerate(ratios):
        statistics[row] = current = np.maximum(current + row_ratios, 0.0)
        current *= current < limit
    return statistics


def limit_for(ratios: Floats, alpha: float) -> float:
    """The lowest limit at which at most a share alpha of simulated rows raise an alarm.

    ``ratios`` has their log-likelihood ratios as (rows, paths). The search bisects the log limit.
    """
    low, high = _LOWEST_LIMIT, _HIGHEST_LIMIT
    while high > _LIMIT_PRECISION * low:
        middle = math.sqrt(low * high)
        if (cumulate(ratios, middle) >= middle).mean() <= alpha:
            high = middle
        else:
            low = middle
    return high
