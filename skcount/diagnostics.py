"""Does a model fit? Residual tests, calibration, descriptions of a series, and comparisons.

Functions that take ``(y, distribution)`` also take a fitted model alone, which stands for its
training counts and their one-step distributions.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz
from scipy.special import chdtrc

from . import limits
from .chain import unwrap
from .data.record import no_covariates, read_training
from .distribution import CountDistribution
from .engine.law import Law
from .exceptions import ModelWarning, warn
from .hypothesis import TestResult, likelihood_ratio_test, likelihood_rows
from .kernels.records import Floats
from .metrics import RULES, aligned_counts, row_scores

__all__ = [
    "autocorrelations",
    "compare",
    "describe",
    "frequencies",
    "likelihood_ratio_test",
    "ljung_box",
    "marginal_calibration",
    "pit_histogram",
    "residuals",
    "zero_counts",
]
_MOST_POINTS = 10_000


def _observed(y: Any, distribution: CountDistribution | None) -> tuple[Floats, Law]:
    """The observed counts and their laws."""
    if distribution is None:
        model = unwrap(y)[0]
        rows = np.flatnonzero(likelihood_rows(model))
        return model._known.training.y[rows], model.one_step()._law.take(rows)
    counts = aligned_counts(y, distribution)
    rows = np.flatnonzero(~np.isnan(counts))
    if not rows.size:
        raise ValueError("y has no observed count. Pass rows that are not NaN.")
    return counts[rows], distribution._law.take(rows)


def residuals(
    model: Any, kind: str = "pearson", X: Any = None, y: Any = None, *, random_state: Any = None
) -> pd.Series:
    """The ``residuals`` of a fitted model, or of the one inside a pipeline or search.

    ``kind`` is "response", "pearson", "anscombe" or "quantile".
    """
    model, X = unwrap(model, X)
    return model.residuals(kind, X, y, random_state=random_state)


def autocorrelations(values: Any, lags: int = 20) -> pd.DataFrame:
    """The sample autocorrelations of a series, or of a fitted model's Pearson residuals.

    Missing values keep their place in time, and add nothing to the sums.

    Returns
    -------
    DataFrame
        The columns ``acf`` and ``pacf``, for lags from 1.
    """
    values = _as_values(values)
    lags = limits.whole(
        "lags", lags, 1, min(int(np.count_nonzero(~np.isnan(values))) - 1, limits.MAX_LAG)
    )
    centred = np.nan_to_num(values - np.nanmean(values))
    if not centred.any():
        raise ValueError("These values are all the same, so they have no autocorrelation.")
    acf = np.array([centred[lag:] @ centred[: centred.size - lag] for lag in range(lags + 1)]) / (
        centred @ centred
    )
    pacf = [solve_toeplitz(acf[:lag], acf[1 : lag + 1])[-1] for lag in range(1, lags + 1)]
    return pd.DataFrame(
        {"acf": acf[1:], "pacf": pacf}, index=pd.RangeIndex(1, lags + 1, name="lag")
    )


def _as_values(values: Any) -> Floats:
    return np.asarray(residuals(values) if hasattr(values, "fit") else values, dtype=float)


def ljung_box(values: Any, lags: int = 10, *, model_df: int | None = None) -> TestResult:
    """The Ljung-Box test for autocorrelation left in residuals.

    Parameters
    ----------
    values : fitted model or array-like
        A model stands for its Pearson residuals.
    lags : int, default 10
        The number of autocorrelations.
    model_df : int, optional
        The degrees of freedom to take off: by default a model's number of lags, or 0.

    Returns
    -------
    TestResult
    """
    if model_df is None:
        spec = unwrap(values)[0]._best.design.layout.spec if hasattr(values, "fit") else None
        model_df = 0 if spec is None else len(spec.obs_lags) + len(spec.mean_lags)
    values, df = _as_values(values), limits.whole("lags", lags, model_df + 1) - model_df
    n, acf = np.count_nonzero(~np.isnan(values)), autocorrelations(values, lags)["acf"].to_numpy()
    statistic = float(n * (n + 2) * (acf**2 / (n - np.arange(1, lags + 1))).sum())
    return TestResult(statistic, df, float(chdtrc(df, statistic)), "chi-square")


def pit_histogram(
    y: Any, distribution: CountDistribution | None = None, *, bins: int = 10
) -> pd.Series:
    """The heights of the non-randomised PIT histogram (Czado, Gneiting and Held, 2009).

    They are all near 1 for calibrated distributions. A U shape means that these are too narrow, and
    a hump that they are too wide.

    Returns
    -------
    Series
        Indexed by the bins.
    """
    counts, law = _observed(y, distribution)
    below, upto = law.cdf(counts - 1.0), law.cdf(counts)
    edges = np.linspace(0.0, 1.0, limits.whole("bins", bins, 1, 1000) + 1)
    inner = [
        np.clip((edge - below) / np.maximum(upto - below, 1e-300), 0.0, 1.0).mean()
        for edge in edges[1:-1]
    ]
    return pd.Series(
        bins * np.diff([0.0, *inner, 1.0]),
        index=pd.IntervalIndex.from_breaks(edges.round(12)),
        name="density",
    )


def marginal_calibration(y: Any, distribution: CountDistribution | None = None) -> pd.Series:
    """The mean predictive cdf less the empirical cdf, which is near 0 for a calibrated model.

    Returns
    -------
    Series
        For each count from the least to the greatest observed, or 10,000 spread evenly over them.
    """
    counts, law = _observed(y, distribution)
    points = np.linspace(
        counts.min(), counts.max(), int(min(np.ptp(counts) + 1, _MOST_POINTS))
    ).round()
    difference = (
        law.summed_cdf(points) - np.searchsorted(np.sort(counts), points, side="right")
    ) / counts.size
    return pd.Series(
        difference, index=pd.Index(points.astype(np.int64), name="count"), name="difference"
    )


def frequencies(
    y: Any, distribution: CountDistribution | None = None, *, max_bins: int = 40
) -> pd.DataFrame:
    """How often each count was observed, and how often it was expected.

    Returns
    -------
    DataFrame
        The columns ``observed``, ``expected`` and ``width``, indexed by each bin's lowest count.
        Bins hold one count each if ``max_bins`` of them reach 99% of the observations.
    """
    counts, law = _observed(y, distribution)
    max_bins, top = limits.whole("max_bins", max_bins, 2, _MOST_POINTS), counts.max()
    top = top if top < max_bins else np.quantile(counts, 0.99, method="lower")
    low = counts.min() if counts.min() > max_bins else 0.0
    width = np.ceil((top - low + 1.0) / max_bins)
    edges = np.arange(low, top + width + 1.0, width) - 1.0
    observed = np.diff(np.searchsorted(np.sort(counts), edges, side="right"))
    table = {"observed": observed, "expected": np.diff(law.summed_cdf(edges)), "width": int(width)}
    return pd.DataFrame(table, index=pd.Index((edges[:-1] + 1).astype(np.int64), name="count"))


def zero_counts(y: Any, distribution: CountDistribution | None = None) -> pd.Series:
    """The numbers of zeros ``observed`` and ``expected``, and the ``std`` of their difference."""
    counts, law = _observed(y, distribution)
    chance = np.exp(law.logpmf(np.zeros(counts.size)))
    return pd.Series(
        {
            "observed": (counts == 0).sum(),
            "expected": chance.sum(),
            "std": np.sqrt(chance @ (1.0 - chance)),
        }
    )


def describe(y: Any, period: int | None = None) -> pd.DataFrame:
    """Describe counts, overall and by season.

    The Fisher index is variance / mean, 1 for Poisson counts. The zero-inflation index is
    1 + log(share of zeros) / mean, 0 for Poisson counts, and -inf without zeros. Both are NaN where
    all counts are zero.

    Parameters
    ----------
    y : Series or array
    period : int, optional
        The number of seasons, counted from 1 at the first row.

    Returns
    -------
    DataFrame
        The row "all", and one for each season.

    Examples
    --------
    >>> describe([0, 4, 0, 2, 3, 0], period=2)["mean"].to_dict()
    {'all': 1.5, 1: 1.0, 2: 2.0}
    """
    counts = pd.Series(read_training(None, y, "describe", lambda schema: ()).training.y)
    groups: dict[Any, pd.Series] = {"all": counts}
    if period is not None:
        groups |= {
            s + 1: counts[s::period] for s in range(limits.whole("period", period, 1, counts.size))
        }
    rows = [
        (own.count(), own.mean(), own.var(), (own.dropna() == 0).mean()) for own in groups.values()
    ]
    table = pd.DataFrame(
        rows,
        index=pd.Index(list(groups), name="season"),
        columns=["n", "mean", "variance", "zero_share"],
    )
    table.insert(3, "fisher_index", table["variance"] / table["mean"])
    with np.errstate(divide="ignore"):
        return table.assign(
            zero_inflation_index=1.0
            + np.log(table["zero_share"]) / table["mean"].where(table["mean"] > 0)
        )


def compare(
    models: Mapping[Any, Any] | Sequence[Any], X: Any = None, y: Any = None, *, horizon: int = 1
) -> pd.DataFrame:
    """One table of the likelihoods, criteria and scores of several fitted models.

    Models fitted to different counts are refused. If their likelihoods cover different rows, as
    with ``drop`` or INAR, a warning says that the criteria cannot be compared; in-sample scores use
    only the rows that all of them cover.

    Parameters
    ----------
    models : dict or sequence of fitted estimators
    X, y : optional
        Rows to score, such as a test set. By default the training rows.
    horizon : int, default 1
        How far ahead to score.

    Returns
    -------
    DataFrame
        A row for each model. ``qic`` is NaN for INAR and for models with a zero form.
    """
    named = (
        list(models.items())
        if isinstance(models, Mapping)
        else [(" ".join(repr(own).split()), own) for own in models]
    )
    unwrapped = [unwrap(own, X) for _, own in named]
    if not named:
        raise ValueError("There are no models to compare. Pass a list or dict of fitted ones.")
    for (name, _), (model, _) in zip(named, unwrapped, strict=True):
        if not np.array_equal(
            model._known.training.y, unwrapped[0][0]._known.training.y, equal_nan=True
        ):
            raise ValueError(
                f"{name} and {named[0][0]} were fitted to different rows of counts. Fit "
                "them all to the same y."
            )
    covered = np.array([likelihood_rows(model) for model, _ in unwrapped])
    if (covered != covered[0]).any():
        warn(
            "These likelihoods cover different rows "
            f"({', '.join(map(str, covered.sum(axis=1)))} of them), so loglik, "
            "aic, bic and qic cannot be compared; the scores can. Give the models a `drop` "
            "that leaves the same rows.",
            ModelWarning,
        )
    rows = []
    for model, own in unwrapped:
        if own is not None and not model.n_features_in_:
            own = no_covariates(own) if isinstance(own, pd.DataFrame) else None
        counts, distribution = model._distribution(own, y, limits.whole("horizon", horizon, 1))
        if y is None:
            counts = np.where(covered[:, horizon - 1 :].all(axis=0), counts, np.nan)
        row = {
            name: getattr(model, f"{name}_", np.nan)
            for name in ("n_obs", "n_params", "loglik", "aic", "bic", "qic")
        }
        rows.append(
            row | {rule: np.nanmean(row_scores(rule, counts, distribution._law)) for rule in RULES}
        )
    return pd.DataFrame(rows, index=pd.Index([name for name, _ in named], name="model"))
