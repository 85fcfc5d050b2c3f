"""Districts on a ring that infect each other, simulated apart from the package."""

import numpy as np
import pandas as pd

TRUTH = {
    "endemic_intercept": 3.0,
    "endemic_season_13_sin_1": 0.5,
    "endemic_season_13_cos_1": -0.3,
    "own_intercept": -0.8,
    "own_season_13_sin_1": 0.4,
    "own_season_13_cos_1": 0.7,
    "spread_intercept": -1.3,
    "memory": 0.3,
    "decay": 2.0,
    "dispersion": 0.1,
}


def ring_borders(n):
    names = [f"d{i}" for i in range(n)]
    apart = np.abs(np.arange(n)[:, None] - np.arange(n))
    return pd.DataFrame(np.minimum(apart, n - apart), names, names)


RING = ring_borders(12) == 1


def outbreaks(n, n_series, seed=0, p=TRUTH, effects=0.0, shock=0.0, after=None):
    """Weekly counts, and the populations. The autoregressive factor exceeds 1 in season."""
    rng, borders = np.random.default_rng(seed), ring_borders(n_series)
    people = pd.Series(1000.0 * (1 + np.arange(n_series) % 4), borders.index)
    weights = np.where(borders > 0, np.maximum(borders, 1) ** -p["decay"], 0)
    weights /= weights.sum(axis=1, keepdims=True)
    endemic = n_series / 12 * (people / people.sum()).to_numpy() * np.exp(effects)
    first, z, rows = 0, np.full(n_series, 5.0), []
    if after is not None:
        first = len(after)
        z = (1 - p["memory"]) * p["memory"] ** np.arange(50)[::-1] @ after.to_numpy()[-50:]
    for t in range(first, first + n):
        sin, cos = np.sin(2 * np.pi * t / 13), np.cos(2 * np.pi * t / 13)
        level, autoregressive = (
            np.exp(
                p[f"{part}_intercept"]
                + p[f"{part}_season_13_sin_1"] * sin
                + p[f"{part}_season_13_cos_1"] * cos
            )
            for part in ("endemic", "own")
        )
        mean = level * endemic + autoregressive * z + np.exp(p["spread_intercept"]) * (z @ weights)
        mean *= np.exp(shock * rng.normal() - shock**2 / 2)
        rows.append(rng.negative_binomial(1 / p["dispersion"], 1 / (1 + p["dispersion"] * mean)))
        z = p["memory"] * z + (1 - p["memory"]) * rows[-1] if t else rows[-1]
    weeks = pd.date_range("1960-01-04", periods=n, freq="7D")
    return pd.DataFrame(rows, weeks, borders.index), people
