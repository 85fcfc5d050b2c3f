"""Which differences between mean scores are real: Diebold-Mariano tests and the confidence set.

Scores that follow each other are correlated, so the variance of their mean comes from their
projections on the few cosines of lowest frequency. This is the equal-weighted cosine estimator
(Lazarus, Lewis, Stock and Watson, 2018). Under equal expected scores, the projection on a constant
is distributed as those are. So a difference over its standard error has a t distribution, with a
degree of freedom for each cosine.

Arrays of *projections* have the mean first on their last axis, and then the cosines. *Contrasts*
are differences between two models' projections.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.stats import t as student

from ..kernels.records import Floats

#: The number of cosines for n scores is this times n^(2/3), as Lazarus and others advise.
_COSINES_FACTOR = 0.4
#: There are fewer cosines if, under an AR(1), the variance's bias would be above this share. It is
#: set by hand. Allowing more makes the tests reject too often, and allowing less costs power.
_MOST_BIAS = 0.05
#: Few scores come from long folds, and are all but independent. With four cosines, the scores of
#: the default five folds get a plain t test.
_FEWEST_COSINES = 4
#: Mean scores that differ by less than this share of their size are tied, since the solver's
#: tolerance alone could part them. Only its order of magnitude matters.
_TIE = 1e-6
#: This many draws give the confidence set's p-values a standard error of 0.005 near 0.1.
_DRAWS = 4000


class Differences(NamedTuple):
    """For each model, against the first."""

    std_error: Floats
    p_value: Floats
    #: It is in the model confidence set at all levels above 1 less this.
    set_p_value: Floats


def _n_cosines(scores: Floats, horizon: int) -> int:
    """How many cosines to use, for ``scores`` of shape (models, times).

    More give the test more degrees of freedom, but bias the variance if the scores are
    autocorrelated. So the usual number is lowered for forecasts that overlap, and for the lag-one
    autocorrelation of the differences between the models. Over k cosines, the relative bias is
    about curvature (pi k / n)^2 / 6.
    """
    n = scores.shape[1]
    most = min(_COSINES_FACTOR * n ** (2.0 / 3.0), n / horizon - 1.0)
    deviations = scores - scores.mean(axis=0)
    deviations = deviations - deviations.mean(axis=1, keepdims=True)
    squares = np.maximum((deviations**2).sum(axis=1), 1e-300)
    correlation = float(np.mean((deviations[:, 1:] * deviations[:, :-1]).sum(axis=1) / squares))
    if correlation > 0.0:
        curvature = 2.0 * correlation / (1.0 - correlation) ** 2  # of the log spectrum, at 0
        most = min(most, n * math.sqrt(6.0 * _MOST_BIAS / curvature) / math.pi)
    return min(max(round(most), _FEWEST_COSINES), n - 1)


def _standard_errors(contrasts: Floats) -> Floats:
    """The standard errors of the mean differences: the root mean squares of the cosine terms."""
    return np.sqrt((contrasts[..., 1:] ** 2).mean(axis=-1))


def _t_statistics(contrasts: Floats, tie: float) -> Floats:
    """Each mean difference over its standard error, or 0 if it is within ``tie`` of zero."""
    differences = np.where(np.abs(contrasts[..., 0]) > tie, contrasts[..., 0], 0.0)
    # The floor avoids 0 / 0. Being far below `tie`, it leaves a constant difference significant.
    return differences / np.maximum(_standard_errors(contrasts), 1e-3 * tie)


def differences_of(scores: Floats, horizon: int) -> Differences:
    """Test each model's mean score against the first model's, and find the confidence set.

    ``scores`` is (models, times), lower being better. They are of forecasts up to ``horizon`` steps
    ahead, whose errors overlap.
    """
    n_cosines = _n_cosines(scores, horizon)
    # Each model's mean score, and then cosine terms that each have the variance of that mean.
    projections = dct(scores, norm="ortho")[:, : n_cosines + 1] / math.sqrt(scores.shape[1])
    tie = _TIE * max(float(np.abs(scores[0]).mean()), 1e-300)
    contrasts = projections - projections[0]
    p_values = 2.0 * student.sf(np.abs(_t_statistics(contrasts, tie)), n_cosines)
    return Differences(_standard_errors(contrasts), p_values, _set_p_values(contrasts, tie))


def _set_p_values(projections: Floats, tie: float) -> Floats:
    """Each model's p-value for the model confidence set of Hansen, Lunde and Nason (2011).

    Each step tests whether the remaining models are equally good, by the range statistic, which is
    the largest t of any pair. It then drops the worse model of that pair. A step's p-value is the
    share of draws under the null whose statistic is as large. A model's p-value is the largest of
    those up to the step that dropped it, and the last model's is 1.
    """
    statistics = np.array([_t_statistics(row - projections, tie) for row in projections])
    remaining, dropped, observed_maxima = list(range(len(projections))), [], []
    while remaining:
        worst_cases = statistics[np.ix_(remaining, remaining)].max(axis=1)
        observed_maxima.append(worst_cases.max())
        dropped.append(remaining.pop(int(np.argmax(worst_cases))))

    draws = _null_draws(projections[dropped, 1:])
    null_maxima, step_p_values = np.zeros(_DRAWS), np.ones(len(dropped))
    # It goes backwards, since each step's set is the next step's with one more model.
    for step in range(len(dropped) - 2, -1, -1):
        with_others = np.abs(_t_statistics(draws[step] - draws[step + 1 :], tie))
        null_maxima = np.maximum(null_maxima, with_others.max(axis=0))
        step_p_values[step] = np.mean(null_maxima >= observed_maxima[step])
    p_values = np.empty(len(dropped))
    p_values[dropped] = np.maximum.accumulate(step_p_values)
    return p_values


def _null_draws(cosines: Floats) -> Floats:
    """Random projections of models with equal expected scores, as (models, draws, 1 + cosines).

    Their covariance between models is estimated from the observed ``cosines``, (models, cosines).
    Few cosines show correlations by chance, which would make the set too small. So the covariance
    is shrunk towards its diagonal, with the weight models / (models + cosines).
    """
    n_models, n_cosines = cosines.shape
    cosines = cosines - np.median(cosines, axis=0)
    rng, shape = np.random.default_rng(0), (_DRAWS, n_cosines + 1)
    correlated = np.tensordot(cosines, rng.standard_normal((n_cosines, *shape)), axes=1)
    norms = np.linalg.norm(cosines, axis=1)[:, None, None]
    independent = norms * rng.standard_normal((n_models, *shape))
    shrinkage = n_models / (n_models + n_cosines)
    draws = math.sqrt(1.0 - shrinkage) * correlated + math.sqrt(shrinkage) * independent
    return draws / math.sqrt(n_cosines)
