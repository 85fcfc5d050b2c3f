"""A sparse Poisson regression, in which each coefficient has a spike-and-slab prior.

Row t has the mean ``expected[t] * u * exp(x[t] @ coefficients)``. Rows may form clusters, and u is
the gamma random effect of the row's cluster, which is profiled out. The variance is the mean times
a constant, the *noise*, as in a quasi-Poisson model.

A coefficient's prior is a mixture of normal distributions about 0, with the standard deviations
``SCALES``. The coefficients are set to their posterior means in turn, as in the variational method
of Carbonetto and Stephens (2012).

Where a function takes ``term``, that is a column of the sparse regressors: ``unit * n_terms + j``
for a unit's term j.
"""

import math
from typing import NamedTuple

import numpy as np

from .intrinsics import count_work, never_inline
from .jit import allocating_kernel, inlined, inner
from .records import Floats, Ints
from .seasonal_indices import N_FOLDS
from .vectors import fill, total

#: The standard deviations of the prior's normal components: no effect, and then effects from 2% up
#: to a closure, in steps of about 3.
SCALES = np.array([0.0, 0.02, 0.06, 0.2, 0.6, 3.0])
#: The rounds end once no coefficient moves by this many squared standard errors, which is a third
#: of one, and Newton's method ends likewise. Terms that overlap take about four rounds, and a
#: closure about eight steps, so the limits leave room to spare.
_SETTLED, _MOST_ROUNDS, _MOST_STEPS = 0.1, 12, 20
#: A step of Newton's method changes no log mean by more than this. From far below a count, a full
#: step would overshoot it by orders of magnitude. Much shorter steps would use up _MOST_STEPS.
_LONGEST_STEP = 1.5
#: A block's mixture weights are shrunk towards the given ones, with the weight of this many terms.
#: So a block of a few terms keeps its prior, and one of dozens can learn another.
_LEANING_TERMS = 10.0
#: The noise of a term's rows is shrunk towards that of all rows, with the weight of this many. A
#: term may have only one row, which says nothing of its noise.
_LEANING_ROWS = 2.0
#: Keeps a perfect fit, or clusters that do not differ, from dividing by zero. Only its order of
#: magnitude matters.
_TINY = 1e-6


class Regression(NamedTuple):
    """Unit i, which is a series or a sum of series, has the rows ``offsets[i]:offsets[i + 1]``."""

    offsets: Ints
    observed: Floats
    expected: Floats  # without the regression
    folds: Ints
    clusters: Ints  # of each row, from 0
    n_clusters: int  # if 0, rows have no random effects, and all are in cluster 0
    least_variance: float  # of the random effects
    #: The regressors, as a compressed sparse column matrix. Term j of unit i has the ``rows`` and
    #: ``values`` from ``starts[i * terms + j]`` to the next start.
    starts: Ints
    rows: Ints
    values: Floats
    blocks: Ints  # of each term. The terms of a block have the same prior.
    block_of_shares: int  # the block whose coefficients stay between 0 and 1


class _Work(NamedTuple):
    """The state of one unit's fit."""

    counts: Floats  # by row; 0 in a fold that is left out
    means: Floats  # likewise, and without the random effects
    #: By cluster: the sums of its counts and of its means, each plus the shape of the random
    #: effects' prior. Their ratio is the cluster's random effect.
    tops: Floats
    bottoms: Floats
    added: Floats  # by cluster, what a trial value of a coefficient adds to its means
    loads: Floats  # by cluster, the sum of regressor times mean


@inner
def _noise(data: Regression, work: _Work, first: int, end: int, n_fitted: float) -> float:
    """Estimate the ratio of variance to mean within clusters, from the rows ``first:end``.

    ``n_fitted`` is the effective number of coefficients so far. The result is infinite if the rows
    are too few to tell. Otherwise it also estimates the random effects' variance by moments, and
    sets ``work.tops`` and ``work.bottoms`` by that.
    """
    never_inline()
    counts, means, tops, bottoms = work.counts, work.means, work.tops, work.bottoms
    fill(tops, 0.0)
    fill(bottoms, 0.0)
    freedom = -n_fitted - 2.0  # Student's t with n degrees has the variance n / (n - 2).
    n_rows = 0.0
    for t in range(first, end):
        tops[data.clusters[t]] += counts[t]
        bottoms[data.clusters[t]] += means[t]
        n_rows += means[t] > 0.0
    n_clusters = between = squares = 0.0
    for s in range(data.n_clusters):
        if bottoms[s] > 0.0:
            n_clusters += 1.0
            between += (tops[s] - bottoms[s]) ** 2 / bottoms[s]
    freedom += n_rows - n_clusters
    if freedom < 1.0:
        return math.inf
    for t in range(first, end):
        s = data.clusters[t]
        ratio = tops[s] / bottoms[s] if data.n_clusters and bottoms[s] > 0.0 else 1.0
        squares += (counts[t] - ratio * means[t]) ** 2
    noise = max(squares / total(bottoms) * n_rows / freedom, _TINY)

    variance = max((between - noise * n_clusters) / total(bottoms), data.least_variance)
    shape = noise / max(variance, _TINY**2)
    for s in range(tops.size):
        tops[s] += shape
        bottoms[s] += shape
    return noise


@inlined
def _factor(shift: float, unit: float, x: float) -> float:
    """exp(shift x), given the ``unit`` exp(shift). Most regressors are dummies, or shifts 0."""
    return unit if x == 1.0 or shift == 0.0 else math.exp(shift * x)


@inner
def _profile_score(
    data: Regression, work: _Work, term: int, shift: float
) -> tuple[float, float, float]:
    """The score and information of the profile likelihood, with a coefficient moved by ``shift``.

    The information is less what the clusters' random effects could explain. The third result is the
    ratio of variance to mean on the term's rows. ``work`` is left as it was.
    """
    never_inline()
    entries, unit = range(data.starts[term], data.starts[term + 1]), math.exp(shift)
    for k in entries:
        t, x = data.rows[k], data.values[k]
        mean = work.means[t] * _factor(shift, unit, x)
        work.added[data.clusters[t]] += mean - work.means[t]
        work.loads[data.clusters[t]] += x * mean
    score = information = explained = squares = 0.0
    for k in entries:
        t, x = data.rows[k], data.values[k]
        s = data.clusters[t]
        bottom = work.bottoms[s] + work.added[s]
        mean = work.means[t] * _factor(shift, unit, x) * work.tops[s] / bottom
        score += x * (work.counts[t] - mean)
        information += x * x * mean
        explained += x * mean * work.loads[s] / bottom
        squares += (x * (work.counts[t] - mean)) ** 2
    for k in entries:
        s = data.clusters[data.rows[k]]
        work.added[s] = work.loads[s] = 0.0
    return score, max(information - explained, 0.0), squares / max(information, _TINY)


@inner
def _shift(data: Regression, work: _Work, term: int, shift: float) -> None:
    """Bring the means and their clusters' sums up to date with a coefficient moved by ``shift``."""
    never_inline()
    unit = math.exp(shift)
    for k in range(data.starts[term], data.starts[term + 1]):
        t = data.rows[k]
        change = work.means[t] * (_factor(shift, unit, data.values[k]) - 1.0)
        work.means[t] += change
        work.bottoms[data.clusters[t]] += change


@inner
def _normal_likelihood(
    data: Regression, work: _Work, term: int, present: float, noise: float
) -> tuple[float, float]:
    """A normal approximation to the likelihood of a coefficient's departure from its start.

    Returns its gradient at 0 and its precision. ``present`` is the departure that ``work`` has. The
    precision is chosen to give the true mode under the widest prior, which is finite even for a
    closure. Both are divided by the noise of the term's rows, so that one odd year is not taken for
    an effect.
    """
    never_inline()
    n_rows = largest = 0.0
    for k in range(data.starts[term], data.starts[term + 1]):
        n_rows += work.means[data.rows[k]] > 0.0
        largest = max(largest, abs(data.values[k]))
    if n_rows == 0.0:
        return 0.0, 0.0
    ridge, longest = noise / SCALES[-1] ** 2, _LONGEST_STEP / largest
    gradient = precision = mode = dispersion = 0.0
    for i in range(_MOST_STEPS):
        score, information, dispersion = _profile_score(data, work, term, mode - present)
        step = (score - ridge * mode) / (information + ridge)
        mode += min(max(step, -longest), longest)
        if i == 0:
            gradient, precision = score, information
        elif mode != 0.0:
            precision = max(gradient / mode - ridge, 0.0)
        if step * step * (information + ridge) < _SETTLED * noise:
            break
    dispersion = (n_rows * dispersion + _LEANING_ROWS * noise) / (n_rows - 1.0 + _LEANING_ROWS)
    dispersion = max(dispersion, noise)
    return gradient / dispersion, precision / dispersion


@inner
def _posterior(
    gradient: float, precision: float, weights: Floats, evidence: Floats, chances: Floats
) -> tuple[float, float]:
    """The posterior mean of a coefficient's departure, and the share of it that the counts decide.

    ``weights`` has the prior weight of each of ``SCALES``. For each of those, ``evidence`` takes
    the log Bayes factor against no effect, and ``chances`` the posterior probability.
    """
    never_inline()
    highest = 0.0
    for k in range(SCALES.size):
        variance = SCALES[k] ** 2
        widening = 1.0 + variance * precision
        evidence[k] = 0.5 * (variance * gradient**2 / widening - math.log(widening))
        highest = max(highest, evidence[k])
    for k in range(SCALES.size):
        chances[k] = weights[k] * math.exp(evidence[k] - highest)
    whole, mean_variance = total(chances), 0.0
    for k in range(SCALES.size):
        chances[k] /= whole
        mean_variance += chances[k] * SCALES[k] ** 2 / (1.0 + SCALES[k] ** 2 * precision)
    return gradient * mean_variance, precision * mean_variance


@allocating_kernel
def regress(data: Regression, weights: Floats, coefficients: Floats, evidence: Floats) -> None:
    """Add to each unit's coefficients their posterior mean departures.

    Parameters
    ----------
    data : Regression
    weights : (blocks, scales) array
        The prior weights of ``SCALES``. Each unit adapts them by EM.
    coefficients : (units, fits, terms) array
        The priors' centres, which are updated in place. The last fit is to all rows. Any others
        each leave out one fold.
    evidence : (units, terms, scales) array
        Takes the log Bayes factors of the last fit.
    """
    n_fits, n_terms = coefficients.shape[1], coefficients.shape[2]
    by_row, by_cluster = np.empty((2, data.observed.size)), np.zeros((4, max(data.n_clusters, 1)))
    work = _Work(by_row[0], by_row[1], by_cluster[0], by_cluster[1], by_cluster[2], by_cluster[3])
    departures, chances = np.empty(n_terms), np.empty(SCALES.size)
    adapted, tallied = np.empty(weights.shape), np.empty(weights.shape)
    for fit in range(coefficients.shape[0] * n_fits):
        i, k = fit // n_fits, fit % n_fits
        first, end = data.offsets[i], data.offsets[i + 1]
        for t in range(first, end):
            is_kept = data.folds[t] != N_FOLDS + 1 - n_fits + k
            work.counts[t], work.means[t] = is_kept * data.observed[t], is_kept * data.expected[t]
        for j in range(n_terms):
            _shift(data, work, i * n_terms + j, coefficients[i, k, j])
            fill(evidence[i, j], 0.0)
        fill(departures, 0.0)
        for block in range(weights.shape[0]):
            for scale in range(SCALES.size):
                tallied[block, scale] = weights[block, scale]

        n_fitted = 0.0
        for _ in range(_MOST_ROUNDS):
            count_work(end - first + n_terms)
            noise = _noise(data, work, first, end, n_fitted)
            if noise == math.inf:
                break
            for block in range(weights.shape[0]):
                whole = total(tallied[block])
                for scale in range(SCALES.size):
                    adapted[block, scale] = tallied[block, scale] / whole
                    tallied[block, scale] = _LEANING_TERMS * weights[block, scale]
            n_fitted = largest_move = 0.0
            for j in range(n_terms):
                term, block = i * n_terms + j, data.blocks[j]
                gradient, precision = _normal_likelihood(data, work, term, departures[j], noise)
                if precision == 0.0 and departures[j] == 0.0:
                    continue
                mean, share = _posterior(
                    gradient, precision, adapted[block], evidence[i, j], chances
                )
                if block == data.block_of_shares:
                    mean = min(max(mean, -coefficients[i, k, j]), 1.0 - coefficients[i, k, j])
                _shift(data, work, term, mean - departures[j])
                largest_move = max(largest_move, precision * (mean - departures[j]) ** 2)
                departures[j] = mean
                n_fitted += share
                for scale in range(SCALES.size):
                    tallied[block, scale] += chances[scale]
            if largest_move < _SETTLED:
                break
        for j in range(n_terms):
            coefficients[i, k, j] += departures[j]
