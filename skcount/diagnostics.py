"""Does a model fit? Residual tests, calibration, descriptions of a series, and comparisons.

Functions that take ``(y, distribution)`` also take a fitted model alone, which stands for its
training counts and their one-step distributions. A panel's series are checked together.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz
from scipy.special import chdtrc

from . import _limits as limits
from ._core.mixtures import Distributions
from ._core.scores import RULES, warn_if_censored
from ._data.placing import no_covariates, read_training
from ._data.roles import Columns
from ._estimator import CountModel, fitted_model
from ._pipelines import conditional_of, diagnosed, model_in, unwrap, unwrap_for_rows
from ._typing import Counts, Covariates, Estimator, Seed
from .base import CountEstimator
from .distribution import CountDistribution, labelled_dist
from .ensemble import CountEnsemble
from .exceptions import ModelWarning, warn
from .hypothesis import TestResult, likelihood_ratio_test
from .kernels.records import Bools, Floats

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
#: The most counts or bins in a table that is made for a plot. It is more than a plot can show, and
#: keeps counts in the millions from costing a cdf each.
_MOST_POINTS = 10_000
#: The share of the counts that frequency bins reach, so that an outlier does not widen them all.
#: Set by hand: a lower share would hide more of the tail.
_BINNED_SHARE = 0.99
_CRITERIA = ("n_obs", "n_params", "loglik", "aic", "bic", "qic")


def _observed(
    y: Counts | Estimator, distribution: CountDistribution | None
) -> tuple[Floats, Distributions]:
    """The counts that are not missing, and their distributions.

    For a model of one series, these are the training rows that its likelihood covers.
    """
    if distribution is None and not isinstance(unwrap(y, ends=CountModel)[0], CountEstimator):
        y, distribution, _ = diagnosed(y, None, None)
    if distribution is None:
        model = model_in(y)
        counts, training, _ = diagnosed(y, None, None)
        rows = np.flatnonzero(model.leader.likelihood_rows(model.record))
        return counts[rows], labelled_dist(training).dist.take(rows)
    labelled = labelled_dist(distribution)
    counts = labelled.counts(y)
    rows = np.flatnonzero(~np.isnan(counts))
    if not rows.size:
        raise ValueError("y has no observed count. Pass rows that are not NaN.")
    return counts[rows], labelled.dist.take(rows)


def residuals(
    model: Estimator,
    kind: str = "pearson",
    X: Covariates | None = None,
    y: Counts | None = None,
    *,
    random_state: Seed = None,
) -> pd.Series:
    """The one-step residuals of a fitted model, or of the one inside a pipeline or search.

    Parameters
    ----------
    model : fitted estimator
        A count model or panel, or a pipeline or search that ends in one.
    kind : {"pearson", "response", "anscombe", "quantile"}, default "pearson"
        As for :meth:`skcount.INGARCH.residuals`, whose own default is "response". A Pearson
        residual is the count less its mean, over its standard deviation.
    X, y : optional
        The covariates and counts of the rows to check, with X as a pipeline takes it. By default,
        the training rows.
    random_state : int or Generator, optional
        For quantile residuals, which are randomised. By default the estimator's own.

    Returns
    -------
    Series
        A residual for each row, and NaN where the count is missing.

    See Also
    --------
    skcount.diagnostics.ljung_box : Tests them for autocorrelation.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import residuals
    >>> model = INGARCH(0, 0).fit(y=[2, 6, 3, 5])
    >>> residuals(model).round(1).tolist()
    [-1.0, 1.0, -0.5, 0.5]
    """
    model, X = unwrap_for_rows(model, X, y)
    return model.residuals(kind, X, y, random_state=random_state)


def autocorrelations(values: Any, lags: int = 20) -> pd.DataFrame:
    """The sample autocorrelations of a series, or of a fitted model's Pearson residuals.

    Parameters
    ----------
    values : array-like, Series or fitted estimator
        The series. A model stands for its Pearson residuals.
    lags : int, default 20
        The longest lag. It must be less than the number of values.

    Returns
    -------
    DataFrame
        A row for each lag from 1, with the autocorrelation ``acf`` and the partial autocorrelation
        ``pacf``.

    See Also
    --------
    skcount.diagnostics.ljung_box : Tests several lags together.
    skcount.plotting.ResidualCorrelationDisplay : Plots those of a model's residuals.

    Notes
    -----
    Missing values keep their place in time, and add nothing to the sums. For a panel, or for values
    labelled by (series, time), each series is centred on its mean and the sums run over all series.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import autocorrelations
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> autocorrelations(y, lags=3).round(2).reset_index()
       lag   acf  pacf
    0    1  0.60  0.60
    1    2  0.41  0.07
    2    3  0.34  0.11
    """
    values = _as_series(values)
    lags = limits.whole("lags", lags, 1, min(values.count() - 1, limits.MAX_LAG))
    parts = [values]
    if values.index.nlevels > 1:
        levels = list(range(values.index.nlevels - 1))
        parts = [series_values for _, series_values in values.sort_index().groupby(level=levels)]
    # The zeros after each series keep it out of reach of the next.
    centred = np.concatenate(
        [np.append((part - part.mean()).fillna(0.0), [0] * lags) for part in parts]
    )
    if not centred.any():
        raise ValueError("These values are all the same, so they have no autocorrelation.")
    products = [centred[lag:] @ centred[: centred.size - lag] for lag in range(lags + 1)]
    acf = np.array(products) / (centred @ centred)
    # A partial autocorrelation is the last coefficient of the Yule-Walker fit of that order.
    pacf = [solve_toeplitz(acf[:lag], acf[1 : lag + 1])[-1] for lag in range(1, lags + 1)]
    return pd.DataFrame(
        {"acf": acf[1:], "pacf": pacf}, index=pd.RangeIndex(1, lags + 1, name="lag")
    )


def _as_series(values: Any) -> pd.Series:
    values = residuals(values) if hasattr(values, "fit") else values
    index = values.index if isinstance(values, pd.Series) else None
    return pd.Series(np.asarray(values, dtype=float), index)


def ljung_box(values: Any, lags: int = 10, *, model_df: int | None = None) -> TestResult:
    """The Ljung-Box test for autocorrelation left in residuals.

    A small p-value says that the model misses some dependence on the past, such as a lag or a
    season.

    Parameters
    ----------
    values : fitted estimator or array-like
        The residuals of one series. A model stands for its Pearson residuals.
    lags : int, default 10
        The number of autocorrelations to test together.
    model_df : int, optional
        The degrees of freedom to take off for estimation. By default it is a model's number of
        lags, and 0 for plain values or a :class:`~skcount.CountEnsemble`.

    Returns
    -------
    TestResult
        A named tuple of the ``statistic``, its degrees of freedom ``df``, the ``pvalue`` and the
        ``method``, which is "chi-square".

    See Also
    --------
    skcount.diagnostics.autocorrelations : Shows each lag.

    References
    ----------
    Ljung and Box (1978). On a measure of lack of fit in time series models. *Biometrika* 65.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import ljung_box
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> ljung_box(INGARCH(0, 0).fit(y=y)).pvalue < 0.001
    True
    >>> round(ljung_box(INGARCH(1, 0).fit(y=y)).pvalue, 2)
    0.12
    """
    series = _as_series(values)
    if series.index.nlevels > 1:
        raise ValueError(
            "Series that share shocks would make this test reject too often. Test one at a time: "
            "ljung_box(diagnostics.residuals(panel).loc[series])."
        )
    if model_df is None:
        is_model = hasattr(values, "fit")
        is_mixture = is_model and isinstance(unwrap(values, ends=CountModel)[0], CountEnsemble)
        model_df = model_in(values).leader.n_lags if is_model and not is_mixture else 0
    df = limits.whole("lags", lags, model_df + 1) - model_df
    n = series.count()
    acf = autocorrelations(series, lags)["acf"].to_numpy()
    statistic = float(n * (n + 2) * (acf**2 / (n - np.arange(1, lags + 1))).sum())
    return TestResult(statistic, df, float(chdtrc(df, statistic)), "chi-square")


def pit_histogram(
    y: Counts | Estimator, distribution: CountDistribution | None = None, *, bins: int = 10
) -> pd.Series:
    """The heights of the non-randomised histogram of the probability integral transform (PIT).

    The PIT says where each count fell in its predictive distribution. The heights are all near 1 if
    the distributions are calibrated. A U shape means that they are too narrow, and a hump that they
    are too wide.

    Parameters
    ----------
    y : array-like, Series or fitted estimator
        The counts, of which missing ones are left out. Or a fitted model alone, which stands for
        its training counts and their one-step distributions.
    distribution : CountDistribution, optional
        The counts' predictive distributions, from ``one_step`` or ``forecast``. Leave it out if
        ``y`` is a model.
    bins : int, default 10
        The number of bins of equal width from 0 to 1, at most 1,000.

    Returns
    -------
    Series
        The density in each bin, indexed by the bins' intervals.

    See Also
    --------
    skcount.diagnostics.marginal_calibration : Compares the distributions count by count.
    skcount.plotting.PITDisplay : Plots the histogram.

    References
    ----------
    Czado, Gneiting and Held (2009). Predictive model assessment for count data. *Biometrics* 65.

    Examples
    --------
    A Poisson model is too narrow for overdispersed counts.

    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import pit_histogram
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> pit_histogram(INGARCH(0, 0).fit(y=y), bins=5).round(1).tolist()
    [1.9, 0.7, 0.6, 0.6, 1.2]
    >>> pit_histogram(INGARCH(0, 0, family="nbinom").fit(y=y), bins=5).round(1).tolist()
    [1.0, 1.0, 0.9, 1.1, 1.0]
    """
    counts, dist = _observed(y, distribution)
    below, upto = dist.cdf(counts - 1.0), dist.cdf(counts)
    edges = np.linspace(0.0, 1.0, limits.whole("bins", bins, 1, 1000) + 1)
    # For each inner edge, the mean share of the rows' intervals from below to upto that lies under
    # it. The floor only avoids 0 / 0, where a count's probability is lost in rounding.
    inner = [
        np.clip((edge - below) / np.maximum(upto - below, 1e-300), 0.0, 1.0).mean()
        for edge in edges[1:-1]
    ]
    return pd.Series(
        bins * np.diff([0.0, *inner, 1.0]),
        index=pd.IntervalIndex.from_breaks(edges.round(12)),
        name="density",
    )


def marginal_calibration(
    y: Counts | Estimator, distribution: CountDistribution | None = None
) -> pd.Series:
    """The mean predictive cdf less the empirical cdf, which is near 0 for a calibrated model.

    A negative value at a count means that counts up to it occurred more often than the model
    expects.

    Parameters
    ----------
    y : array-like, Series or fitted estimator
        The counts, of which missing ones are left out. Or a fitted model alone, which stands for
        its training counts and their one-step distributions.
    distribution : CountDistribution, optional
        The counts' predictive distributions, from ``one_step`` or ``forecast``. Leave it out if
        ``y`` is a model.

    Returns
    -------
    Series
        The difference at each count from the least to the greatest observed. If those are more than
        10,000, it has that many, evenly spaced.

    See Also
    --------
    skcount.plotting.MarginalCalibrationDisplay : Plots it.

    Examples
    --------
    A Poisson model expects too few low counts where counts are overdispersed.

    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import marginal_calibration
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> marginal_calibration(INGARCH(0, 0).fit(y=y)).head(3).round(2).to_dict()
    {0: -0.14, 1: -0.18, 2: -0.1}
    """
    counts, dist = _observed(y, distribution)
    n_points = int(min(np.ptp(counts) + 1, _MOST_POINTS))
    points = np.linspace(counts.min(), counts.max(), n_points).round()
    observed = np.searchsorted(np.sort(counts), points, side="right")
    difference = (dist.summed_cdf(points) - observed) / counts.size
    return pd.Series(
        difference, index=pd.Index(points.astype(np.int64), name="count"), name="difference"
    )


def frequencies(
    y: Counts | Estimator, distribution: CountDistribution | None = None, *, max_bins: int = 40
) -> pd.DataFrame:
    """How often each count was observed, and how often it was expected.

    Parameters
    ----------
    y : array-like, Series or fitted estimator
        The counts, of which missing ones are left out. Or a fitted model alone, which stands for
        its training counts and their one-step distributions.
    distribution : CountDistribution, optional
        The counts' predictive distributions, from ``one_step`` or ``forecast``. Leave it out if
        ``y`` is a model.
    max_bins : int, default 40
        The most bins. Each holds one count if so many reach 99% of the observations, and otherwise
        they are wider.

    Returns
    -------
    DataFrame
        A row for each bin, indexed by its lowest count. ``observed`` and ``expected`` are the
        numbers of rows in it, and ``width`` is the number of counts that it holds. The highest 1%
        of the observations may lie beyond the last bin.

    See Also
    --------
    skcount.plotting.RootogramDisplay : Plots the table.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import frequencies
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> frequencies(INGARCH(0, 0).fit(y=y)).head(3).round(1).reset_index()
       count  observed  expected  width
    0      0        95      27.1      1
    1      1        99      79.1      1
    2      2        76     115.2      1
    """
    counts, dist = _observed(y, distribution)
    max_bins = limits.whole("max_bins", max_bins, 2, _MOST_POINTS)
    top = counts.max()
    if top >= max_bins:
        top = np.quantile(counts, _BINNED_SHARE, method="lower")
    low = counts.min() if counts.min() > max_bins else 0.0
    width = np.ceil((top - low + 1.0) / max_bins)
    # Each edge is the last count before a bin, so that differences of a cdf give the bins.
    edges = np.arange(low, top + width + 1.0, width) - 1.0
    observed = np.diff(np.searchsorted(np.sort(counts), edges, side="right"))
    table = {"observed": observed, "expected": np.diff(dist.summed_cdf(edges)), "width": int(width)}
    return pd.DataFrame(table, index=pd.Index((edges[:-1] + 1).astype(np.int64), name="count"))


def zero_counts(y: Counts | Estimator, distribution: CountDistribution | None = None) -> pd.Series:
    """The number of zeros that were observed, against the number that was expected.

    If the two are several standard deviations apart, try a wider family or a zero form.

    Parameters
    ----------
    y : array-like, Series or fitted estimator
        The counts, of which missing ones are left out. Or a fitted model alone, which stands for
        its training counts and their one-step distributions.
    distribution : CountDistribution, optional
        The counts' predictive distributions, from ``one_step`` or ``forecast``. Leave it out if
        ``y`` is a model.

    Returns
    -------
    Series
        The numbers ``observed`` and ``expected``, and ``std``, the standard deviation of their
        difference if the distributions are right.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import zero_counts
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> zero_counts(INGARCH(0, 0).fit(y=y)).round(1).to_dict()
    {'observed': 95.0, 'expected': 27.1, 'std': 5.1}
    """
    counts, dist = _observed(y, distribution)
    chance = np.exp(dist.logpmf(np.zeros(counts.size)))
    return pd.Series(
        {
            "observed": (counts == 0).sum(),
            "expected": chance.sum(),
            "std": np.sqrt(chance @ (1.0 - chance)),
        }
    )


def describe(y: Counts, period: int | None = None) -> pd.DataFrame:
    """Describe a series of counts, overall and by season, before any model is fitted.

    Parameters
    ----------
    y : array-like or Series
        The counts of one series. Missing ones are left out.
    period : int, optional
        The number of seasons, counted from 1 at the first row.

    Returns
    -------
    DataFrame
        The row "all", and one for each season. The columns are these.

        - ``n``, ``mean`` and ``variance`` of the counts.
        - ``fisher_index``: variance / mean, the index of dispersion. It is 1 for Poisson counts.
        - ``zero_share``: the share of the counts that are 0.
        - ``zero_inflation_index``: 1 + log(zero_share) / mean. It is 0 for Poisson counts, and -inf
          without zeros.

        Both indices are NaN where all counts are zero.

    Examples
    --------
    >>> from skcount.diagnostics import describe
    >>> describe([0, 4, 0, 2, 3, 0], period=2)["mean"].to_dict()
    {'all': 1.5, 1: 1.0, 2: 2.0}
    """
    counts = pd.Series(read_training(None, y, "describe", Columns()).training.y)
    groups: dict[Any, pd.Series] = {"all": counts}
    if period is not None:
        for season in range(limits.whole("period", period, 1, counts.size)):
            groups[season + 1] = counts[season::period]
    rows = [
        (group.count(), group.mean(), group.var(), (group.dropna() == 0).mean())
        for group in groups.values()
    ]
    table = pd.DataFrame(
        rows,
        index=pd.Index(list(groups), name="season"),
        columns=["n", "mean", "variance", "zero_share"],
    )
    table.insert(3, "fisher_index", table["variance"] / table["mean"])
    positive_mean = table["mean"].where(table["mean"] > 0)
    with np.errstate(divide="ignore"):
        return table.assign(zero_inflation_index=1.0 + np.log(table["zero_share"]) / positive_mean)


def compare(
    models: Mapping[Any, Any] | Sequence[Any],
    X: Covariates | None = None,
    y: Counts | None = None,
    *,
    horizon: int = 1,
) -> pd.DataFrame:
    """One table of the likelihoods, criteria and scores of several fitted models.

    Parameters
    ----------
    models : dict or sequence of fitted estimators
        Models that were fitted to the same counts; others are refused. A dict's keys name the rows.
    X, y : optional
        The covariates and counts of the rows to score, such as a test set. By default, the training
        rows.
    horizon : int, default 1
        Score the forecasts that are made so many steps ahead.

    Returns
    -------
    DataFrame
        A row for each model. The columns ``n_obs``, ``n_params``, ``loglik``, ``aic``, ``bic`` and
        ``qic`` describe its fit. The others are its mean scores under the seven rules of
        :mod:`skcount.metrics` that need no quantile levels, and lower is better.

    See Also
    --------
    skcount.likelihood_ratio_test : Tests a model against one that nests it.
    skcount.model_selection.compare_scores : Tells which differences in score are real.

    Notes
    -----
    A criterion that a model lacks is NaN: ``qic`` for INAR and for models with a zero form, and all
    of them for a ``Panel``.

    If the likelihoods cover different rows, as with ``drop`` or INAR, a warning says that the
    criteria cannot be compared. Scores of the training rows use only the rows that all the
    likelihoods cover, so those still can.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.diagnostics import compare
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> families = ["poisson", "nbinom"]
    >>> models = {family: INGARCH(0, 0, family=family).fit(y=y) for family in families}
    >>> compare(models)[["n_params", "aic", "log"]].round(1).reset_index()
         model  n_params     aic  log
    0  poisson         1  2538.4  2.5
    1   nbinom         2  2206.3  2.2
    """
    if isinstance(models, Mapping):
        names, estimators = list(models), list(models.values())
    else:
        estimators = list(models)
        names = [" ".join(repr(estimator).split()) for estimator in estimators]
    if not estimators:
        raise ValueError("There are no models to compare. Pass a list or dict of fitted ones.")
    horizon = limits.whole("horizon", horizon, 1)
    unwrapped = [unwrap(estimator, X, CountModel) for estimator in estimators]
    inner = [estimator for estimator, _ in unwrapped]
    are_panels = not all(isinstance(model, CountEstimator) for model in inner)
    common = None if are_panels else _common_rows(names, inner)
    rows, first, bounds = [], None, []
    for name, (estimator, covariates) in zip(names, unwrapped, strict=True):
        if covariates is not None and not (are_panels or estimator.n_features_in_):
            covariates = no_covariates(covariates) if isinstance(covariates, pd.DataFrame) else None
        scored = conditional_of(estimator, covariates, y, horizon)
        if are_panels:
            observed = pd.Series(scored.counts, scored.labels).dropna().sort_index()
            first = observed if first is None else first
            if not observed.equals(first):
                raise ValueError(
                    f"{name} and {names[0]} cover different counts. Fit them all to the same y, "
                    "or pass rows to score that all of them can."
                )
        elif y is None and common is not None:
            scored = scored.take(np.flatnonzero(common[horizon - 1 :]))
        bounds.append(scored.bounds)
        criteria = {name: getattr(estimator, f"{name}_", np.nan) for name in _CRITERIA}
        scores = {rule: np.nanmean(scored.scores(rule)) for rule in RULES}
        rows.append(criteria | scores)
    warn_if_censored(None, np.concatenate(bounds))
    return pd.DataFrame(rows, index=pd.Index(names, name="model"))


def _common_rows(names: list[Any], estimators: list[CountEstimator]) -> Bools:
    """The training rows that all the likelihoods cover, with a warning if those differ."""
    models = [fitted_model(estimator) for estimator in estimators]
    for name, model in zip(names, models, strict=True):
        if not model.record.has_same_counts(models[0].record):
            raise ValueError(
                f"{name} and {names[0]} were fitted to different rows of counts. Fit them all to "
                "the same y."
            )
    covered = np.array([model.leader.likelihood_rows(model.record) for model in models])
    if (covered != covered[0]).any():
        sizes = ", ".join(map(str, covered.sum(axis=1)))
        warn(
            f"These likelihoods cover different rows ({sizes} of them), so loglik, aic, bic and "
            "qic cannot be compared; the scores can. Give the models a `drop` that leaves the "
            "same rows.",
            ModelWarning,
        )
    return np.asarray(covered.all(axis=0))
