"""The pmf of many survivors plus arrivals, from its Fourier transform.

A convolution for each path of an INAR forecast costs the square of its width. The transform of a
wide binomial vanishes beyond the lowest frequencies, and a few dozen of those give the whole pmf.
"""

from typing import Any

import numpy as np

from ..kernels import laws
from ..kernels.families import NEGLIGIBLE
from ..kernels.records import Components, Floats

#: With less variance than this the convolution is as quick, and no survivor at all is possible.
_LEAST_VARIANCE = 50.0
#: So it is with fewer components.
_FEWEST_COMPONENTS = 8
#: Chances of survival that differ by less are the same.
_ROUNDING = 1e-15


def _least_variance(law: Components, own: slice) -> float:
    chances = law.thinning[own]
    return float((law.past[own] * chances * (1.0 - chances)).sum(axis=1).min())


def suits_transform(law: Components, row: int) -> bool:
    """Whether a row has many components, which differ only in their large numbers of units."""
    own = slice(law.offsets[row], law.offsets[row + 1])
    if own.stop - own.start < _FEWEST_COMPONENTS or _least_variance(law, own) < _LEAST_VARIANCE:
        return False
    if np.ptp(law.thinning[own], axis=0).max() > _ROUNDING:
        return False
    fields = law.family, law.hurdle, law.lam, law.w, law.d
    return all((field[own] == field[own.start]).all() for field in fields)


def _arrivals(law: Components, parts: Floats, c: int, size: int, angles: Floats) -> np.ndarray:
    """The transform of one component's arrivals."""
    fields: list[Any] = [field[[c]] for field in law[2:]]
    alone = Components(np.arange(2), np.ones(1), *fields)
    pmf, first = np.zeros((1, size)), parts[c, :1].copy()
    laws.tabulate(alone, parts[[c]], np.zeros(1, dtype=np.int64), first, pmf)
    return law.w[c] + np.fft.rfft(pmf[0])[: angles.size] * np.exp(-1j * angles * first)


def transformed_pmf(law: Components, parts: Floats, row: int, low: float, size: int) -> Floats:
    """Of so many counts from ``low``, which must hold all the row's mass."""
    own = slice(law.offsets[row], law.offsets[row + 1])
    angles = 2.0 * np.pi * np.fft.rfftfreq(size)
    # A binomial's transform is at most exp(-variance * (1 - cos(angle))) in size.
    angles = angles[_least_variance(law, own) * (np.cos(angles) - 1.0) > NEGLIGIBLE]
    survivors = np.ones((own.stop - own.start, angles.size), dtype=complex)
    for units, chance in zip(law.past[own].T, law.thinning[own.start], strict=True):
        distinct, which = np.unique(units, return_inverse=True)
        of_one_unit = np.log(1.0 - chance + chance * np.exp(-1j * angles))
        survivors *= np.exp(distinct[:, None] * of_one_unit)[which]
    widest = own.start + int(np.argmax(law.weight[own]))  # A span grows with its weight.
    transform = (law.weight[own] @ survivors) * _arrivals(law, parts, widest, size, angles)
    return np.maximum(np.fft.irfft(transform * np.exp(1j * angles * low), size), 0.0)
