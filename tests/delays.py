"""Counts that are reported late, simulated apart from the package."""

import numpy as np
import pandas as pd

MAX_DELAY = 8
#: The pace of reporting from Monday to Sunday.
WEEKDAYS = np.array([1.3, 1.2, 1.0, 1.0, 1.0, 0.4, 0.1])


def late_reports(seed=0, size=100.0, n=200, n_series=2, pace=0.4, noise=0.15):
    """Daily increments. ``pace`` is the hazard of a report, and may have a value for each day."""
    rng = np.random.default_rng(seed)
    days = pd.date_range("2023-01-02", periods=n + MAX_DELAY)
    course = np.exp(np.sin(np.arange(n) / 25 + seed))
    parts = []
    for series in range(n_series):
        left = rng.poisson(size * (series + 1) * course * rng.gamma(80, 1 / 80, n))
        hazards = pace * WEEKDAYS[days.day_of_week] * np.exp(rng.normal(0, noise, len(days)))
        for delay in range(MAX_DELAY + 1):
            chance = 1.0 if delay == MAX_DELAY else 1 - np.exp(-hazards[delay : delay + n])
            found = rng.binomial(left, chance)
            left = left - found
            columns = {"ds": days[:n], "reported": days[delay : delay + n], "y": found}
            parts.append(pd.DataFrame({"unique_id": "abcd"[series], **columns}))
    return pd.concat(parts).query("y > 0").reset_index(drop=True)


def counts_by(reports, date=None):
    """A column for each series, by the reports up to a date."""
    known = reports if date is None else reports[reports["reported"] <= date]
    table = known.pivot_table("y", "ds", "unique_id", aggfunc="sum")
    days = pd.date_range(table.index[0], date or table.index[-1], name="ds")
    return table.reindex(days).fillna(0.0).astype(float)


def as_snapshots(reports):
    ordered = reports.sort_values("reported")
    return ordered.assign(y=ordered.groupby(["unique_id", "ds"])["y"].cumsum())
