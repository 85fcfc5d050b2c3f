"""The estimate of each incomplete count, from its reports and from a model's forecast of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.records import Floats
from .delays import LEAST, Progress

#: The model's response is measured by raising one count in so many, which leaves it time to fade.
#: It shares no factor with a week.
_PROBE_STEP = 10
#: A forecast gives way to reports that lie more than this many standard deviations from it. A
#: normal error does so about once in 80 times.
_SURPRISE = 2.5
#: A residual is cut at this many standard deviations, so that one outlier does not decide the
#: variance. The cut is wide, since the model's variances may be far too small.
_LARGEST_RESIDUAL = 10.0


class OneStep(NamedTuple):
    """Some counts, and a model's distribution of each from those before it; NaN if it has none."""

    counts: Floats
    means: Floats
    variances: Floats
    bounds: Floats  # the largest possible counts


#: Takes the counts of the last rows, as (series, rows).
Predictor = Callable[[Floats], OneStep]


class Estimate(NamedTuple):
    """The means and variances of some final counts."""

    means: Floats
    variances: Floats


def whole(values: Floats) -> Floats:
    """Round means, as (series, rows), to counts by rounding their running sums.

    Rounding each by itself would turn a run of small means into zeros.
    """
    sums = np.round(np.nancumsum(values, axis=1))
    return np.where(np.isnan(values), np.nan, np.diff(sums, axis=1, prepend=0.0))


def with_inflated_variances(model: OneStep) -> OneStep:
    """With each series' variances raised as far as its errors show, as a quasi-likelihood's are.

    Otherwise a model that is too sure of itself would overrule the reports.
    """
    squares = (model.counts - model.means) ** 2 / np.maximum(model.variances, LEAST)
    is_seen = ~np.isnan(squares) & (model.variances > 0.0)
    squares = np.minimum(squares, _LARGEST_RESIDUAL**2)
    inflation = squares.sum(axis=1, where=is_seen) / np.maximum(is_seen.sum(axis=1), 1)
    return model._replace(variances=model.variances * np.maximum(inflation, 1.0)[:, None])


def response_of(model: OneStep, predict: Predictor) -> Floats:
    """For each series, the share of a change in a count that carries on into the next mean.

    It is measured by raising some counts by a standard deviation, and predicting again. Changes are
    taken relative to 1 + mean, and the result lies between 0 and 1.
    """
    raised = model.counts.copy()
    probed = np.arange(0, raised.shape[1] - 1, _PROBE_STEP)
    higher = raised[:, probed] + np.ceil(np.sqrt(np.nan_to_num(model.variances[:, probed])))
    raised[:, probed] = np.where(higher > model.bounds[:, probed], raised[:, probed], higher)
    levels = 1.0 + model.means
    causes = ((raised - model.counts) / levels)[:, probed]
    effects = ((predict(raised).means - model.means) / levels)[:, probed + 1]
    is_seen = ~np.isnan(causes + effects)
    cause, effect = (changes.sum(axis=1, where=is_seen) for changes in (causes, effects))
    return np.clip(effect / np.maximum(cause, LEAST), 0.0, 1.0)


def estimate_of(
    progress: Progress, model: OneStep, response: Floats, correlation: Floats
) -> Estimate:
    """Weigh each open row's chain ladder against the model's forecast, by a Kalman filter.

    Parameters
    ----------
    progress : Progress
        Its arrays are (series, rows), or (rounds, series, rows) for replays.
    model : OneStep
        Of the same shape. Where it has no forecast, a vague one at the chain ladder stands in.
    response : array of shape (series,)
        From ``response_of``.
    correlation : array of shape (series, rows)
        From ``case_correlation``.

    Returns
    -------
    Estimate
        Of the same shape as ``progress``.

    Notes
    -----
    The forecast is the prior of a final count, and the chain ladder observes that count with
    beta-binomial noise. With the gain K = prior variance / (prior variance + noise), ::

        mean = forecast + K (chain ladder - forecast),    variance = (1 - K) prior variance.

    Each forecast should follow from the estimates of the rows before it, but was made from
    ``model.counts``. So it is shifted by the model's ``response`` to the difference. That spares a
    run of the model for each row, and for each earlier round.
    """
    ladders = np.nan_to_num(progress.chain_ladder())
    has_model = ~np.isnan(model.means)
    forecasts = np.where(has_model, model.means, ladders)
    forecast_variances = np.where(has_model, model.variances, (1.0 + ladders) ** 2)
    bounds = np.where(has_model, model.bounds, np.inf)
    given = np.where(np.isnan(model.counts), forecasts, model.counts)
    # A count is not expected to end below what is reported, less any downward corrections.
    floors = progress.reported / np.maximum(progress.shares + progress.falls, 1.0)
    noises = progress.binomial_variances

    # The variance of a row's chain ladder, if its final count has this size.
    def noise_at(row: int, size: Floats) -> Floats:
        of_cases = noises[..., row] * size * (1.0 + correlation[..., row] * size)
        return of_cases + progress.relative_variances[..., row] * size**2

    means, variances = np.empty((2, *ladders.shape))
    shift = np.zeros(ladders.shape[:-1])  # of the model's level, as a share of it
    common_sd = np.zeros(shift.shape)  # of the error that thin rounds give this and earlier rows
    for row in range(ladders.shape[-1]):
        at = ..., row
        level = 1.0 + forecasts[at]
        expected = np.maximum(forecasts[at] + shift * level, 0.0) * (forecast_variances[at] > 0.0)
        prior_variance = forecast_variances[at] * np.maximum(1.0 + shift, 1.0) ** 2 + LEAST
        is_reported = progress.shares[at] > LEAST
        # Reports that the forecast cannot explain show that it is wrong, as at an outbreak's onset.
        error_variance = prior_variance + noise_at(
            row, np.maximum(expected, (expected + ladders[at]) / 2.0)
        )
        unexplained = (
            np.maximum((ladders[at] - expected) ** 2 - _SURPRISE**2 * error_variance, 0.0)
            * is_reported
        )
        size = np.maximum(np.where(unexplained > 0.0, ladders[at], expected), progress.reported[at])
        prior_variance = prior_variance + unexplained
        gain = prior_variance / (prior_variance + noise_at(row, size)) * is_reported
        mean = np.maximum(expected + gain * (ladders[at] - expected), floors[at])
        # An unusual round misleads every row's chain ladder alike, so those errors do not cancel.
        from_row = gain * np.sqrt(progress.relative_variances[at]) * size
        common_sd = from_row + (1.0 - gain) * response * common_sd
        means[at] = np.minimum(mean, bounds[at])
        variances[at] = (1.0 - gain) * prior_variance + common_sd**2 - from_row**2
        shift += response * ((means[at] - given[at]) / level - shift)
    return Estimate(means, variances)
