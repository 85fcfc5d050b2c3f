"""The long tables of quantiles that forecast hubs use, in the hubverse's format."""

from typing import Any

import numpy as np
import pandas as pd

from .counts import first_labels, from_polars, label
from .frequency import axis_of
from .tables import has_columns
from .time_labels import read_labels

LOCATION, DATE, LEVEL, VALUE = "location", "target_end_date", "output_type_id", "value"
OBSERVATION = "observation"


def hub_table(
    parts: list[pd.DataFrame],
    target: str,
    reference_date: Any,
    first_horizon: int,
    padded_times: pd.Index | None,
) -> pd.DataFrame:
    """From quantiles by (location, date), with a column for each level."""
    if parts[0].index.nlevels > 2:
        raise ValueError("A location has one label, and these series have several. Use aggregate.")
    quantiles = pd.concat(parts)
    locations, dates = (quantiles.index.get_level_values(i) for i in (0, 1))
    if not quantiles.index.is_unique:
        raise ValueError(f"total is {label(locations[-1])}, which is a series. Leave one out.")
    steps, times = dates.factorize(sort=True)
    if len(times) * len(locations.unique()) != len(dates):
        raise ValueError(
            "The series are forecast from different times. Bring all up to the same row, with NaN "
            "for unobserved counts."
        )
    axis = axis_of(times if padded_times is None else padded_times).axis
    first = axis.position(times[:1])
    if reference_date is not None:
        given = read_labels(pd.Index([reference_date]))
        axis.check_kind(given[0])
        if not axis.has_at(axis.floor(given[0]), given[0]):
            raise ValueError(
                f"reference_date is {label(given[0])}, and the forecast's dates run "
                f"{first_labels(times)} and so on. Give one in step with those, or first_horizon. "
                "If your weeks are dated by their first day, shift y's dates to their last."
            )
        first_horizon = first - axis.floor(given[0])
    n_levels = quantiles.shape[1]
    table = {
        "reference_date": axis.labels(first - first_horizon, 1)[0],
        "target": target,
        "horizon": (first_horizon + steps).repeat(n_levels),
        DATE: dates.repeat(n_levels),
        LOCATION: locations.repeat(n_levels),
        "output_type": "quantile",
        LEVEL: np.tile(quantiles.columns, len(quantiles)),
        VALUE: quantiles.to_numpy().ravel(),
    }
    return pd.DataFrame(table)


def _widened(table: pd.DataFrame) -> pd.DataFrame:
    if "output_type" in table:
        table = table[table["output_type"] == "quantile"]
    labels = [name for name in (LOCATION, "reference_date", DATE) if name in table]
    if "reference_date" in table and table["reference_date"].nunique() == 1:
        labels.remove("reference_date")
    codes, dates = pd.factorize(table[DATE], use_na_sentinel=False)
    table = table.assign(**{DATE: read_labels(pd.Index(dates))[codes]})
    table[LEVEL] = pd.to_numeric(table[LEVEL])
    if (repeats := table.duplicated([*labels, LEVEL])).any():
        raise ValueError(
            f"The table has several forecasts for {label(table[repeats].iloc[0][DATE])}. Keep the "
            "rows of one model and one target."
        )
    return table.pivot(index=labels, columns=LEVEL, values=VALUE)


def read_quantiles(table: Any) -> pd.DataFrame:
    """A row for each count and a column for each level, in order, from that form or a hub's."""
    table = from_polars(table)
    if has_columns(table, DATE, LEVEL, VALUE):
        table = _widened(table)
    levels = pd.to_numeric(table.columns, errors="coerce")
    if table.empty or not (levels.is_unique and ((levels > 0.0) & (levels < 1.0)).all()):
        raise ValueError(
            "A table of quantiles has a column for each level, named as 0.05 or 0.5 are; or a "
            f"hub's columns {DATE}, {LEVEL} and {VALUE}. Put all labels into its index."
        )
    table = table.set_axis(levels, axis=1).sort_index(axis=1).astype(float)
    values = table.to_numpy()
    is_bad = ~np.isfinite(values).all(axis=1) | (np.diff(values, axis=1) < 0.0).any(axis=1)
    if is_bad.any():
        raise ValueError(
            f"The quantiles of {label(table.index[int(np.argmax(is_bad))])} have blanks, or fall "
            "as the level rises. Correct or drop that forecast."
        )
    return table


def hub_counts(y: Any) -> Any:
    """A hub's table of observations by (location, date); anything else as it is."""
    if not has_columns(y, LOCATION, DATE, OBSERVATION):
        return y
    return from_polars(y).set_index([LOCATION, DATE])[OBSERVATION]
