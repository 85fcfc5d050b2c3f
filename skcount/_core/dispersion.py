"""Count distributions around the means that some other model predicts."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ..kernels.families import FAMILIES, Family
from ..kernels.records import Floats, Ints
from .mixtures import Distributions, family_dist

#: Stands for the log of zero, so that a search can move away from a dispersion that gives it. It
#: need only be finite, and far below any usual log probability.
_IMPOSSIBLE = -1e6
#: Bounds on the power of the step by which a dispersion grows. At 1 it grows as a random walk's
#: variance does. The power must stay above 0, or the growth would reach the first step too.
_POWERS = (0.1, 1.0)


def least_mean(counts: Floats) -> float:
    """Half a count in all these rows. A prediction of 0 or less would rule out every count."""
    return 0.5 / max(int(np.count_nonzero(~np.isnan(counts))), 1)


def dist_around(means: Floats, family: str, dispersions: Floats | float) -> Distributions:
    """The family at these means, with one dispersion for all or one for each."""
    plain = family_dist(Family(FAMILIES[family].code, 0.0, math.inf), False, means, 0.0 * means)
    return Distributions(plain.components._replace(d=np.full(means.size, dispersions)))


def _loss(counts: Floats, means: Floats, family: str, dispersions: Floats | float) -> float:
    logs = dist_around(means, family, dispersions).logpmf(counts)
    return -float(np.maximum(logs, _IMPOSSIBLE).mean())


def _typical_dispersion(counts: Floats, means: Floats, family: str) -> float:
    """The dispersion that doubles the Poisson variance, or matches the errors if larger."""
    ratio = float(((counts - means) ** 2).sum() / means.sum())
    return FAMILIES[family].matching_dispersion(max(ratio - 1.0, 1.0), float(means.mean()))


def _with_typical_count(counts: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Add one count at the mean, or at 1. Zeros alone would call for an infinite dispersion."""
    mean = float(means.mean())
    return np.append(counts, max(round(mean), 1)), np.append(means, mean)


def fitted_dispersion(counts: Floats, means: Floats, family: str) -> float:
    """The maximum-likelihood dispersion, given the means; 0 for the Poisson family."""
    bounds = FAMILIES[family].dispersion_bounds
    if bounds is None:
        return 0.0
    counts, means = _with_typical_count(counts, means)
    # On this scale the search is as fine near 0 as the counts' size calls for.
    unit = min(_typical_dispersion(counts, means, family), 1.0)

    def loss(scaled: float) -> float:
        return _loss(counts, means, family, unit * math.sinh(scaled))

    ends = np.arcsinh(np.divide(bounds, unit))
    return unit * math.sinh(minimize_scalar(loss, bounds=ends, method="bounded").x)


class DispersionByStep(NamedTuple):
    """A dispersion that grows with the forecast's step, as ``first + growth * (step - 1)^power``.

    Each step has few errors to learn from, and a curve lets neighbouring steps share them.
    """

    first: float
    growth: float = 0.0
    power: float = 1.0

    def at(self, steps: Ints) -> Floats:
        return np.asarray(self.first + self.growth * (steps - 1.0) ** self.power)

    @classmethod
    def fitted(cls, counts: Floats, means: Floats, steps: Ints, family: str) -> "DispersionByStep":
        """The maximum-likelihood curve, given means that were forecast ``steps`` rows ahead."""
        constant = fitted_dispersion(counts, means, family)
        bounds = FAMILIES[family].dispersion_bounds
        if bounds is None or steps.max() == 1:
            return cls(constant)
        counts, means = _with_typical_count(counts, means)
        steps = np.append(steps, steps.max())
        # The search works in units of the constant dispersion. A small floor serves where that is
        # 0.
        unit = max(abs(constant), 0.01 * _typical_dispersion(counts, means, family))

        def curve(point: Floats) -> "DispersionByStep":
            """From the first dispersion and its rise to the last step, in units; and the power."""
            first, rise, power = point.tolist()
            return cls(unit * first, unit * rise / (steps.max() - 1.0) ** power, power)

        def loss(point: Floats) -> float:
            return _loss(counts, means, family, curve(point).at(steps))

        limits = [(bounds[0] / unit, None), (0.0, None), _POWERS]
        return curve(minimize(loss, [constant / unit, 0.0, 1.0], bounds=limits).x)
