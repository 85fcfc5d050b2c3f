"""The component model's log-likelihood on rows with known distributions, and its derivatives.

A count is an extra zero with probability w. Otherwise it comes from a mixture of two negative
binomials with the same mean. The *wide* one has the tail's chance, and is TAIL_WIDTH times as
dispersed as the *usual* one. ``smoothing`` sets out the notation.

The derivatives are in four channels: the tail's log odds, logit(w), the log overdispersion and the
log intensity. In local names, ``by_`` is a score in a channel, ``about_`` its information, ``of_``
a component's part of the likelihood, and ``in_`` its posterior probability.
"""

from typing import NamedTuple

from . import smoothing as m
from .censoring import censored_nbinom
from .intrinsics import count_work, never_inline, no_overlap
from .jit import inlined, inner
from .records import Bools, Floats
from .row_derivatives import RowDerivatives, fill_nbinom, put_derivatives
from .smoothing import INFORMATION, SCORES
from .special import exp, log
from .vectors import add_scaled, assign, total


class _Channels(NamedTuple):
    """A row of the work array for each channel of parameters."""

    tail: Floats
    zero: Floats
    dispersion: Floats
    mean: Floats


@inlined
def _channels(work: Floats, first: int) -> _Channels:
    return _Channels(
        work[first + m.TAIL_CHANNEL],
        work[first + m.ZERO_CHANNEL],
        work[first + m.DISPERSION_CHANNEL],
        work[first + m.MEAN_CHANNEL],
    )


@inner
def _component(work: Floats, y: Floats, censored: Bools, width: float, at: int) -> RowDerivatives:
    """The log-likelihoods and derivatives of a negative binomial with ``width`` times D.

    They are views of six rows of ``work``, from ``at`` on. Where a count is not censored, their
    ``ee`` is the expected second derivative and not the observed one.
    """
    never_inline()
    n = y.size
    derivatives = RowDerivatives(
        work[at], work[at + 1], work[at + 2], work[at + 3], work[at + 4], work[at + 5]
    )
    lam, d = work[m.LAM, :n], work[m.SPARE, :n]
    assign(d, work[m.LEVEL_DISPERSION])
    add_scaled(d, width, work[m.D])
    fill_nbinom(y, lam, d, derivatives)
    curvature = derivatives.ee
    for t in range(n):
        curvature[t] = -lam[t] / (1.0 + d[t] * lam[t])
    for t in range(censored.size):
        if censored[t] and y[t] > 0.0:
            put_derivatives(derivatives, t, censored_nbinom(y[t], lam[t], d[t]))
    return derivatives


@inlined
def _in_log_dispersion(derivatives: RowDerivatives, t: int, d: float) -> tuple[float, float]:
    """A row's score, and minus its second derivative, in the log of a part d of its dispersion."""
    score = derivatives.d[t] * d
    return score, -derivatives.dd[t] * d * d - score


@inner
def _mix(
    y: Floats,
    d: Floats,
    w: Floats,
    usual: RowDerivatives,
    wide: RowDerivatives,
    theta: Floats,
    logliks: Floats,
    scores: _Channels,
    information: _Channels,
) -> None:
    """Fill in each row's log-likelihood, scores and information, from its two components.

    The results go into ``logliks``, ``scores`` and ``information``. The information only has to
    guide a search and give standard errors, so it is approximate: the squared score for the tail
    and the zeros, and the components' weighted mean for the intensity. The loop must vectorise, and
    so multiplies by 0 or 1 where another would branch.
    """
    never_inline()
    no_overlap()
    tail_chance = m.tail_chance(theta)
    feedback = theta[m.POWER] - 1.0  # of the log intensity on the log dispersion
    for t in range(y.size):
        # Both likelihoods are taken over the higher one, so that neither underflows.
        lead = wide.value[t] - usual.value[t]
        highest, ratio = usual.value[t] + max(lead, 0.0), exp(-abs(lead))
        of_usual = (1.0 - tail_chance) * (ratio if lead > 0.0 else 1.0)
        of_wide = tail_chance * (1.0 if lead > 0.0 else ratio)
        in_tail = of_wide / (of_usual + of_wide)

        of_extra = w[t] * (1.0 if y[t] == 0.0 else 0.0)
        log_unit = 0.0 if of_extra > 0.0 else highest  # An extra zero's chance cannot underflow.
        of_family = (1.0 - w[t]) * (of_usual + of_wide) * exp(highest - log_unit)
        in_family = of_family / (of_family + of_extra)
        loglik = log(of_family + of_extra) + log_unit

        by_mean = usual.e[t] + in_tail * (wide.e[t] - usual.e[t])
        precision = -usual.ee[t] - in_tail * (wide.ee[t] - usual.ee[t])
        usual_score, usual_curvature = _in_log_dispersion(usual, t, d[t])
        wide_score, wide_curvature = _in_log_dispersion(wide, t, m.TAIL_WIDTH * d[t])
        by_dispersion = in_family * (usual_score + in_tail * (wide_score - usual_score))
        curvature = usual_curvature + in_tail * (wide_curvature - usual_curvature)
        by_tail, by_zero = in_family * (in_tail - tail_chance), 1.0 - in_family - w[t]
        # Half the squared score and half the curvature: steadier than either, and never negative.
        about_dispersion = 0.5 * (by_dispersion * by_dispersion + max(in_family * curvature, 0.0))

        is_known = 1.0 if y[t] >= 0.0 else 0.0  # A missing count was given a zero's finite values.
        logliks[t] = is_known * loglik
        scores.tail[t], scores.zero[t] = is_known * by_tail, is_known * by_zero
        scores.dispersion[t] = is_known * by_dispersion
        scores.mean[t] = is_known * (in_family * by_mean + feedback * by_dispersion)
        information.tail[t] = is_known * by_tail * by_tail
        information.zero[t] = is_known * by_zero * by_zero
        information.dispersion[t] = is_known * about_dispersion
        about_mean = in_family * precision + feedback * feedback * about_dispersion
        information.mean[t] = is_known * about_mean


@inner
def score_rows(work: Floats, y: Floats, censored: Bools, theta: Floats) -> float:
    """The log-likelihood less its constant, just after ``predict``.

    It fills in each row's LOGLIK, SCORES and INFORMATION, which are 0 where y is missing.
    """
    never_inline()
    count_work(y.size)
    usual = wide = _component(work, y, censored, 1.0, m.USUAL_DERIVATIVES)
    if not m.is_off(theta[m.TAIL]):
        wide = _component(work, y, censored, m.TAIL_WIDTH, m.WIDE_DERIVATIVES)
    logliks = work[m.LOGLIK, : y.size]
    scores, information = _channels(work, SCORES), _channels(work, INFORMATION)
    _mix(y, work[m.D], work[m.W], usual, wide, theta, logliks, scores, information)
    return total(logliks)
