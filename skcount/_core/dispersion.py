"""Count distributions around the means that some other model predicts."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ..kernels.families import FAMILIES, Family
from ..kernels.records import Floats, Ints
from .mixtures import Distributions, family_dist

#: Stands for the log of zero, so that a search can move away from a dispersion that gives it.
_IMPOSSIBLE = -1e6
#: A dispersion grows with the step at least this slowly, and at most as a random walk's variance.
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
    """One that doubles the variance, or that matches the errors if they are larger."""
    ratio = float(((counts - means) ** 2).sum() / means.sum())
    return FAMILIES[family].matching_dispersion(max(ratio - 1.0, 1.0), float(means.mean()))


def _with_typical_count(counts: Floats, means: Floats) -> tuple[Floats, Floats]:
    """With one more count, at its mean. Zeros alone would call for an infinite dispersion."""
    mean = float(means.mean())
    return np.append(counts, max(round(mean), 1)), np.append(means, mean)


def fitted_dispersion(counts: Floats, means: Floats, family: str) -> float:
    """That with the highest likelihood, given the means; 0 for the Poisson family."""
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
    """``first + growth * (step - 1) ** power``. Neighbouring steps share their few errors."""

    first: float
    growth: float = 0.0
    power: float = 1.0

    def at(self, steps: Ints) -> Floats:
        return np.asarray(self.first + self.growth * (steps - 1.0) ** self.power)

    @classmethod
    def fitted(cls, counts: Floats, means: Floats, steps: Ints, family: str) -> "DispersionByStep":
        """That with the highest likelihood, given means from so many steps before their counts."""
        constant = fitted_dispersion(counts, means, family)
        bounds = FAMILIES[family].dispersion_bounds
        if bounds is None or steps.max() == 1:
            return cls(constant)
        counts, means = _with_typical_count(counts, means)
        steps = np.append(steps, steps.max())
        unit = max(abs(constant), 0.01 * _typical_dispersion(counts, means, family))

        def curve(point: Floats) -> "DispersionByStep":
            """From the first dispersion and its rise to the last step, in units; and the power."""
            first, rise, power = point.tolist()
            return cls(unit * first, unit * rise / (steps.max() - 1.0) ** power, power)

        def loss(point: Floats) -> float:
            return _loss(counts, means, family, curve(point).at(steps))

        limits = [(bounds[0] / unit, None), (0.0, None), _POWERS]
        return curve(minimize(loss, [constant / unit, 0.0, 1.0], bounds=limits).x)
