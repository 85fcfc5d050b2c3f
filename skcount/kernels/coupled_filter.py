"""The filter of coupled series, which decides what each known count feeds back into later means.

A missing count feeds back its mean. A count under a small exposure has the cases added that this
hid. An outlier is likely a fault in reporting, such as a false zero or a dump of old cases, and is
replaced too. Each of these depends on the row's mean, so the rows are taken in order.

The notation is that of ``kernels.coupled``.
"""

import math
from typing import NamedTuple

import numpy as np

from .coupled import (
    ENDEMIC,
    N_PARTS,
    OWN,
    SPREAD,
    at_usual_exposure,
    bounded_intensity,
    dispersion_of,
    fill_nbinom_moments,
    terms_of_total,
    totals_after,
)
from .extra_zeros import zero_chance_after
from .intrinsics import count_work, never_inline
from .jit import allocating_kernel, inner, reduction
from .records import Bools, Floats, Ints, Zeros
from .vectors import assign, dot, fill, total

#: An imputed mean is at most this multiple of the largest count before it, so that a long gap in a
#: season of growth does not feed on itself without end. It is loose, so as to leave short gaps
#: alone.
_IMPUTED_REACH = 10.0
#: A count is an outlier if its deviance residual is larger. Chance gives one in 2,000.
_OUTLYING = 3.5
#: It takes two other series to show that one is out of line.
_FEWEST_SERIES = 3
#: The standard deviation of a normal sample, over its median absolute value: 1 / 0.6745.
_SD_PER_MEDIAN = 1.48
#: Keeps the shape 1 / d finite. A negative binomial with less dispersion than this is as good as a
#: Poisson.
_LEAST_DISPERSION = 1e-8


class Weights(NamedTuple):
    """The matrix W, as (receivers, sources), in compressed sparse rows.

    Receiver i has the entries ``starts[i]:starts[i + 1]`` of the other two arrays. All three are
    empty if each series receives the mean of all the others.
    """

    starts: Ints
    sources: Ints
    values: Floats


class FilterModel(NamedTuple):
    """A coupled model at known parameters, on the rows that are filtered."""

    code: int  # of the family
    hurdle: bool
    logs: Floats  # (parts, series, rows): log factors but for the total's terms; -inf if absent
    of_total: Floats  # (parts, 4): the coefficients of ``terms_of_total``
    total_weights: Floats  # that of each series' cases in the total
    smoothing_rate: float  # of the total
    usual_total: float  # its mean in training; NaN in a model from before format 7
    memory: float
    weights: Weights
    dispersions: Floats  # (series, 2): the factor and the clumping of ``dispersion_of``
    least_dispersion: float
    w: Floats  # (series, rows), unless zeros persist
    zeros: Zeros  # This and its parameters are read only if zeros persist.
    zero_params: Floats
    robust: bool


class Filtered(NamedTuple):
    """Known rows as they feed back. Each is (series, rows)."""

    filled: Floats  # at the usual exposure, with estimates for missing counts and for faults
    imputed: Bools  # the missing counts
    outliers: Bools

    def first(self, n: int) -> "Filtered":
        return Filtered(self.filled[:, :n], self.imputed[:, :n], self.outliers[:, :n])

    @property
    def faults(self) -> Bools:
        """The outliers that are replaced. One that follows another is taken for a real change."""
        return np.diff(self.outliers.astype(int), axis=1, prepend=0) == 1

    @property
    def given(self) -> Floats:
        """With NaN for the imputed counts."""
        return np.where(self.imputed, np.nan, self.filled)


class _Row(NamedTuple):
    """The state before a row, and that row's distributions. Each has a value for each series."""

    past: Floats
    runs: Floats  # of zeros
    lam: Floats
    w: Floats
    d: Floats  # of the negative binomial with the count's variance
    means: Floats
    counts: Floats


@reduction
def _received(weights: Weights, past: Floats, i: int) -> float:
    """The weighted sum of the sources' past that reaches series i."""
    never_inline()
    begin, end = weights.starts[i], weights.starts[i + 1]
    sources, values, result = weights.sources[begin:end], weights.values[begin:end], 0.0
    for k in range(values.size):
        result += values[k] * past[np.uint64(sources[k])]
    return result


@inner
def _fill_distributions(
    model: FilterModel, t: int, totals: tuple[float, float, float], row: _Row
) -> None:
    """Write ``lam``, ``w``, ``d`` and ``means`` of row t into ``row``.

    They follow from its ``past`` and ``runs``, and from ``totals``, the state of the total's
    smoothers.
    """
    never_inline()
    terms, n = terms_of_total(totals, model.usual_total), row.past.size
    # A link costs only a product and a sum, so it counts as a small part of a unit of work.
    count_work(n + model.weights.values.size // 16)
    sum_of_past = total(row.past)
    fill(row.lam, 0.0)
    for part in range(N_PARTS):
        shift = 0.0
        for k in range(len(terms)):
            shift += model.of_total[part, k] * terms[k]
        for i in range(n):
            factor = math.exp(model.logs[part, i, t] + shift)
            if part == ENDEMIC:
                row.lam[i] += factor
            elif part == OWN:
                row.lam[i] += factor * row.past[i]
            elif part == SPREAD and model.weights.starts.size:
                row.lam[i] += factor * _received(model.weights, row.past, i)
            else:
                row.lam[i] += factor * (sum_of_past - row.past[i]) / max(n - 1, 1)
    for i in range(n):
        row.lam[i] = bounded_intensity(row.lam[i])
        factor, clumping = model.dispersions[i, 0], model.dispersions[i, 1]
        row.d[i] = dispersion_of(factor, clumping, row.lam[i], model.least_dispersion)
        row.w[i] = model.w[i, t]
        if model.zeros.longest_run:
            run = min(int(row.runs[i]), model.zeros.longest_run)
            row.w[i] = zero_chance_after(model.zeros, model.zero_params, run)
    fill_nbinom_moments(model.code, model.hurdle, row.lam, row.w, row.d, row.means)


@inner
def _residual_size(count: float, mean: float, d: float) -> float:
    """The absolute deviance residual under the variance mean + d mean^2; NaN for no count."""
    shape = 1.0 / max(d, _LEAST_DISPERSION)
    half_deviance = -(count + shape) * math.log1p((count - mean) / (mean + shape))
    if count > 0.0:
        half_deviance += count * math.log(count / mean)
    return math.sqrt(2.0 * half_deviance) if not half_deviance < 0.0 else 0.0


@allocating_kernel
def _find_outliers(row: _Row, is_outlier: Bools) -> float:
    """Mark in ``is_outlier`` the counts of a row that are out of line with the other series.

    A count must first be far from its mean. But a surprise that most series share is no fault, so
    it must also be far from that mean times the *common* factor, the median ratio of counts to
    means. And where most series are erratic, the limit is widened by the robust standard deviation
    of their residuals.

    Returns the common factor, or 1 if no count is far from its mean.
    """
    y, means, d = row.counts, row.means, row.d
    values, n_seen, n_far = np.empty(y.size), 0, 0
    for i in range(y.size):
        is_outlier[i] = _residual_size(y[i], means[i], d[i]) > _OUTLYING
        n_far += is_outlier[i]
        if not math.isnan(y[i]):
            values[n_seen] = (y[i] + 1.0) / (means[i] + 1.0)
            n_seen += 1
    if not n_far:
        return 1.0
    common, n_seen = np.median(values[:n_seen]), 0
    for i in range(y.size):
        if not math.isnan(y[i]):
            values[n_seen] = _residual_size(y[i], common * means[i], d[i])
            n_seen += 1
    limit = _OUTLYING * max(_SD_PER_MEDIAN * np.median(values[:n_seen]), 1.0)
    for i in range(y.size):
        if is_outlier[i]:
            size = _residual_size(y[i], common * means[i], d[i])
            is_outlier[i] = n_seen >= _FEWEST_SERIES and size > limit
    return common


@allocating_kernel
def filter_counts(
    model: FilterModel, y: Floats, exposure: Floats, needs_mean: Bools, out: Filtered
) -> None:
    """Run the filter over the rows, and write what feeds back into ``out``.

    Parameters
    ----------
    model : FilterModel
    y : array of shape (series, rows)
        The counts, NaN where missing.
    exposure : array of shape (series, rows)
        Relative to each series' usual exposure.
    needs_mean : bool array of shape (rows,)
        The rows to work out. The others only advance the state, and so does the first row, which
        stands for all before it.
    out : Filtered
        ``filled`` and ``outliers`` are written in the rows that are worked out, and must be
        complete in the others. ``imputed`` is only read.
    """
    filled, imputed, outliers = out
    n_series, work = filled.shape[0], np.empty((7, filled.shape[0]))
    row = _Row(work[0], work[1], work[2], work[3], work[4], work[5], work[6])
    counts, is_outlier = row.counts, np.empty(n_series, dtype=np.bool_)
    for i in range(n_series):
        counts[i] = filled[i, 0]
    assign(row.past, counts)
    fill(row.runs, 0.0)
    first_total, largest = dot(model.total_weights, counts), 0.0
    totals = first_total, first_total, first_total
    for t in range(needs_mean.size):
        count_work(n_series)
        if t and needs_mean[t]:
            _fill_distributions(model, t, totals, row)
            for i in range(n_series):
                counts[i], is_outlier[i] = y[i, t], False
            common = _find_outliers(row, is_outlier) if model.robust else 1.0
            for i in range(n_series):
                mean, outliers[i, t] = row.means[i], is_outlier[i]
                if imputed[i, t]:
                    filled[i, t] = min(mean / exposure[i, t], _IMPUTED_REACH * (largest + 1.0))
                    continue
                is_fault = outliers[i, t] and not outliers[i, t - 1]
                count = common * mean if is_fault else counts[i]
                filled[i, t] = at_usual_exposure(count, exposure[i, t], mean, row.d[i])
        for i in range(n_series):
            counts[i] = filled[i, t]
            largest = largest if imputed[i, t] else max(largest, counts[i])
            row.past[i] = model.memory * row.past[i] + (1.0 - model.memory) * counts[i]
            row.runs[i] = row.runs[i] + 1.0 if counts[i] == 0.0 else 0.0
        totals = totals_after(totals, dot(model.total_weights, counts), model.smoothing_rate)
