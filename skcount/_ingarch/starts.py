"""Where the search for an optimum starts: points that match the counts, and nested models.

The numbers in this module are set by hand, to lie in the regions where optima are found. None
affects an optimum's value, but they decide which optima are reached, and how soon. Each further
start costs one run of the solver. Guesses are clipped to keep them off the bounds.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._core.zero_forms import ZeroSpec
from ..kernels import records
from ..kernels.families import NBINOM
from ..kernels.links import fed_back
from ..kernels.records import Floats, Ints
from .likelihood import Objective
from .parameters import Layout, Spec

#: Starting dynamics are pairs of (sum of obs coefficients, sum of mean coefficients). Optima differ
#: mostly in the second, so every fit with feedback tries one that forgets quickly and one that
#: forgets slowly.
_FIRST = ((0.3, 0.4), (0.06, 0.92))
#: Tried when the dynamics are in doubt: hardly any feedback, weak responses to the counts, a slow
#: drift away from the pre-sample value (the third and fourth), and a strong response.
_MORE = ((0.3, 0.02), (0.03, 0.7), (0.003, 0.995), (0.0, 0.95), (0.7, 0.25))
#: Tried as well if coefficients may be negative. In each, one sum or both are negative.
_MORE_SIGNED = ((0.1, -0.5), (-0.1, 0.9), (0.05, -0.95), (-0.03, 0.99), (-0.1, -0.8), (0.5, -0.7))
#: Each other share of extra zeros is tried with the first of these sets of dynamics. The second
#: found no higher optimum in some 7,000 fits under the identity link. It does under a signed link
#: or a logistic form, so it is added for those, and for forms that run in Python.
_WITH_OTHER_ZEROS, _IF_MULTIMODAL = (*_FIRST, _MORE[0]), _MORE[1:3]
#: With several lags, these pairs are put on one lag of each kind at a time. Like ``_FIRST``, one
#: forgets quickly and one slowly.
_ONE_LAG = ((0.3, 0.4), (0.04, 0.93))
#: How many of the first obs lags and mean lags get such a turn. The starts grow as their product.
_OBS_TURNS, _MEAN_TURNS = 3, 4
#: Without feedback, the sums of obs coefficients to try: one near each end of their range.
_OBS_ALONE = (0.01, 0.85)
#: A zero probability that leaves the zeros to the count part. It is not 0, so that it can still
#: grow.
_HARDLY_ANY = 1e-4
#: A dispersion at which a truncated NB is all but the log-series distribution, and which is still
#: well inside the family's bound.
_LOG_SERIES = 1e7


class Starts:
    """Points that match the level of the counts, and differ in dynamics, dispersion and zeros.

    Every point is a theta. ``base`` has the first guesses of the dispersion and of the zero form,
    whose mean probability is near ``w``, and zeros elsewhere.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self.layout = objective, objective.layout
        self.model = objective.layout.model
        # The positions of the first season's coefficients.
        self._first_obs_at = self.model.obs_at[:, 0].tolist()
        self._first_mean_at = self.model.mean_at[:, 0].tolist()
        y = objective.rows.y
        self.y = y if objective.passes.complete else y[~np.isnan(y)]
        self.mean = float(self.y.mean()) if self.layout.link.is_multiplicative else objective.z_mean
        self.zero_share = 0.0
        if self.layout.spec.zeros is not None:
            self.zero_share = 1.0 - np.count_nonzero(self.y) / self.y.size
        # A hurdle explains all the zeros, and inflation at first half. Both start off their bounds.
        explained = 1.0 if self.model.hurdle else 0.5
        self.w = min(max(self.zero_share * explained, 0.01), 0.95)
        self.base = self._with_zeros(np.zeros(self.layout.size), self.w)
        if self.model.dispersion_at >= 0:
            self.base[self.model.dispersion_at] = math.log1p(self._dispersion())

    def _dispersion(self) -> float:
        """A rough guess of d, from the differences of neighbouring counts.

        Half their mean square estimates the variance around a mean that moves slowly.
        """
        differences = self.y[1:] - self.y[:-1]
        mean = max(self.mean, 0.01)
        sum_of_squares = float(differences @ differences)
        variance_to_mean = sum_of_squares / (2.0 * max(differences.size, 1) * mean)
        overdispersion = max(variance_to_mean - 1.0, 0.1)
        d = self.layout.family.matching_dispersion(overdispersion, mean)
        return min(d, 1.0) if self.model.family == NBINOM else d

    @cached_property
    def _phase(self) -> float:
        """The phase of the sinusoid that the zeros follow best."""
        rows = self.objective.rows
        cos, sin = rows.zero_design  # of half the angle
        residuals = (rows.y == 0) - self.zero_share
        return math.atan2(residuals @ (2 * cos * sin), residuals @ (cos * cos - sin * sin))

    def _with_zeros(self, theta: Floats, w: float, phase_shift: float = 0.0) -> Floats:
        """A copy of ``theta`` whose zero form has a mean probability near w."""
        zeros = self.model.zeros
        rows = self.objective.rows
        theta = theta.copy()
        if rows.python_zeros is not None:
            theta[self.layout.zeros] = rows.python_zeros.start(w)
        elif zeros.link == records.LINEAR:
            theta[self.layout.zeros] = w
        elif zeros.link == records.LOGISTIC:
            theta[self.layout.zeros] = 0.0
            theta[zeros.at] = math.log(w / (1.0 - w))
        elif zeros.link == records.SQUARE:
            phase = self._phase + phase_shift
            # The sinusoid peaks at size^2 and averages half of that. A free floor takes the other
            # half of w. The two caps add up to 0.95, which keeps the peak below 1.
            size = math.sqrt(min(w if zeros.floor_at >= 0 else 2.0 * w, 0.8))
            theta[zeros.at : zeros.at + 2] = size * math.cos(phase / 2), size * math.sin(phase / 2)
            theta[zeros.at + 2 :] = min(0.5 * w, 0.15)
        return theta

    def point(
        self, base: Floats, obs: float, mean: float, w: float, only: tuple[int, int] = (-1, -1)
    ) -> Floats:
        """A copy of ``base`` with these dynamics, and the intercept that matches the counts' mean.

        Parameters
        ----------
        base : (parameters,)
            A theta that supplies the dispersion, the zero form and the covariates' coefficients.
        obs, mean : float
            The sums of the obs and of the mean coefficients. Where extra zeros weaken the obs
            coefficients, those are raised to make up for it.
        w : float
            The mean zero probability of ``base``.
        only : (int, int)
            The index of the obs lag and of the mean lag that get the whole sum. With -1, all lags
            of that kind share it equally.
        """
        model = self.model
        box = self.objective.box
        theta = base.copy()
        kept = 1.0 if model.signed or self.layout.spec.thinning else 1.0 - w
        _share_among_lags(theta, model.obs_at, obs / kept, only[0])
        _share_among_lags(theta, model.mean_at, mean, only[1])
        np.minimum(np.maximum(theta, box[0], out=theta), box[1], out=theta)
        values = theta.tolist()
        obs = sum([values[at] for at in self._first_obs_at])
        mean = sum([values[at] for at in self._first_mean_at])
        if model.signed:
            level = self.layout.link.inverse(max(self.mean, 1e-3) / (1.0 - w))
            intercept = level - mean * fed_back(model.link, level) - obs * self.objective.z_mean
        else:
            intercept = self.mean / (1.0 - w) * max(1.0 - mean - kept * obs, 1e-3)
        theta[model.intercept_at] = intercept
        return theta

    def first(self) -> list[Floats]:
        """The points that every fit tries."""
        pairs = _FIRST if self.model.mean_lags.size else _FIRST[:1]
        w = self.w if self.layout.spec.zeros is not None else 0.0
        return [self.point(self.base, obs, mean, w) for obs, mean in pairs]

    def other_dynamics(self, best: Floats) -> Iterator[Floats]:
        """The points to try when the optimum at ``best`` may not be the highest."""
        model, zeros = self.model, self.layout.spec.zeros
        p, q = model.obs_lags.size, model.mean_lags.size
        w = self.w if zeros is not None else 0.0
        base = self.base.copy()
        if model.dispersion_at >= 0 and zeros is None:
            base[model.dispersion_at] = best[model.dispersion_at]
        pairs: tuple[tuple[float, float], ...]
        if q:
            pairs = _MORE + _MORE_SIGNED if model.signed else _MORE
            yield from (self.point(base, obs, mean, w) for obs, mean in pairs)
        if q and max(p, q) > 1 and self.layout.spec.period == 1:
            pairs = _ONE_LAG + _MORE_SIGNED[:3] if model.signed else _ONE_LAG
            for j in range(min(q, _MEAN_TURNS)):
                for i in range(max(min(p, _OBS_TURNS), 1)):
                    yield from (self.point(base, obs, mean, w, (i, j)) for obs, mean in pairs)
        moving_start = model.start != records.CONSTANT_START
        if not q and p and (model.scaled or self.layout.spec.thinning or moving_start):
            yield from (self.point(base, obs, 0.0, w) for obs in _OBS_ALONE)

    def other_zeros(self, best: Floats) -> Iterator[Floats]:
        """Zeros explained by the count part alone, by the zero form alone, or at other phases."""
        model = self.model
        # A periodic search also starts from the best plain model, which has tried them all.
        try_all = model.mean_lags.size and self.layout.spec.period == 1
        pairs: tuple[tuple[float, float], ...] = _WITH_OTHER_ZEROS if try_all else _FIRST[:1]
        if try_all and (model.signed or model.zeros.link in (records.LOGISTIC, records.GIVEN)):
            pairs += _IF_MULTIMODAL
        if model.hurdle and model.family == NBINOM:
            yield self._log_series(best)
        if not model.hurdle:
            for w in (_HARDLY_ANY, min(max(self.zero_share, 0.02), 0.95)):
                yield self._with_zeros(best, w)
                base = self._with_zeros(self.base, w)
                # If the zero form takes the zeros, little of the overdispersion is left.
                if model.dispersion_at >= 0 and w > _HARDLY_ANY:
                    base[model.dispersion_at] *= 0.1
                yield from (self.point(base, obs, mean, w) for obs, mean in pairs)
        if model.zeros.link == records.SQUARE:
            yield from (self._with_zeros(best, self.w, turn * math.pi / 2) for turn in range(1, 4))

    def _log_series(self, theta: Floats) -> Floats:
        """``theta`` moved to a huge dispersion, with the intensity lowered to keep d lam as it was.

        A truncated NB tends to the log-series distribution along that ridge, so a hurdle model may
        have its optimum there.
        """
        model = self.model
        theta = theta.copy()
        d = max(math.expm1(theta[model.dispersion_at]), 0.5)
        log_factor = math.log(_LOG_SERIES) - math.log(d)
        theta[model.dispersion_at] = math.log(_LOG_SERIES)
        if self.layout.link.is_multiplicative:
            theta[model.intercept_at] -= log_factor * (1.0 - theta[model.mean_at].sum(axis=0))
        else:
            theta[model.intercept_at] *= math.exp(-log_factor)
            if not self.layout.spec.thinning:
                theta[model.obs_at] *= math.exp(-log_factor)
        return theta


def _share_among_lags(theta: Floats, at: Ints, total: float, only: int) -> None:
    """Set the coefficients ``at``, (lags, seasons), to add up to ``total`` in each season.

    It changes ``theta`` in place. The whole total goes to the lag with the index ``only``, unless
    that is negative.
    """
    if at.size == 1:  # This is the usual case, and indexing by an array is slow.
        theta[at.item()] = total
    elif len(at) == 1 or (len(at) and only < 0):
        theta[at] = total / len(at)
    elif len(at):
        theta[at] = 0.0
        theta[at[only]] = total


def without_seasons(spec: Spec) -> Spec:
    return replace(spec, period=1, varying=())


def simpler(spec: Spec) -> Iterator[Spec]:
    """The models one step below: a lag fewer, no dispersion, or plainer zeros."""
    for kind in ("obs_lags", "mean_lags"):
        lags = getattr(spec, kind)
        if len(lags) > 1:  # Long lists of lags step down to their first two at once.
            yield replace(spec, **{kind: lags[: min(len(lags) - 1, 2)]})
    if len(spec.mean_lags) == 1:
        yield replace(spec, mean_lags=())
    elif len(spec.obs_lags) == 1 and not spec.mean_lags and not spec.thinning:
        yield replace(spec, obs_lags=())
    if (plainer := spec.family_traits.without_dispersion) != spec.family:
        yield replace(spec, family=plainer)
    zeros = spec.zeros
    if zeros is None or zeros.link == records.GIVEN:
        return
    if zeros.names != ("zero_prob",):
        if zeros.link != records.SQUARE or zeros.has_free_floor:
            constant = ZeroSpec(("zero_prob",), ((0.0, 1.0),), records.LINEAR, zeros.hurdle)
            yield replace(spec, zeros=constant)
    elif not zeros.hurdle:
        yield replace(spec, zeros=None)


def embed(layout: Layout, inner: Layout, theta: Floats) -> Floats:
    """The theta of a nested model, in the layout of a larger one; what it lacks is zero."""
    result = np.zeros(layout.size)
    zeros = layout.model.zeros
    for i, name in enumerate(layout.names):
        position = inner.counterpart(name)
        if position is not None:
            result[i] = theta[position]
    was_constant = inner.model.zeros.link == records.LINEAR
    if was_constant and zeros.link != records.LINEAR:
        # The constant form's probability is the last parameter. The floor keeps its logit finite.
        w = max(theta[-1], 1e-14)
        if zeros.link == records.LOGISTIC:
            result[zeros.at] = math.log(w / (1.0 - w))
        else:  # A little amplitude, since none is a saddle point.
            result[zeros.at], result[zeros.floor_at] = 1e-4, w
    return result
