"""Fourier terms of time."""

import numpy as np

from .._limits import MAX_PARAMETERS, number, whole
from ..kernels.records import Floats, Ints


def fourier_names(period: float, harmonics: int) -> list[str]:
    """Check a cycle and name its terms. A two-row wave has no sine, which is always zero."""
    most = min(int(number("period", period, 2.0) / 2), MAX_PARAMETERS)
    names = []
    for k in range(1, whole("harmonics", harmonics, 1, most) + 1):
        if 2 * k != period:
            names.append(f"sin_{k}")
        names.append(f"cos_{k}")
    return names


def fourier(t: Ints, period: float, harmonics: int) -> Floats:
    """The terms that ``fourier_names`` names, as (terms, rows)."""
    if period == int(period) and t.size > 2 * period:  # One cycle is computed, and repeated.
        return np.take(fourier(np.arange(int(period)), period, harmonics), t % int(period), axis=1)
    angles = np.arange(1, harmonics + 1)[:, None] * (2.0 * np.pi / period * (t % period))
    terms = np.stack([np.sin(angles), np.cos(angles)], axis=1).reshape(2 * harmonics, t.size)
    return np.delete(terms, -2, axis=0) if 2 * harmonics == period else terms
