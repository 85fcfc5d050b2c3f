"""The long tables that forecast hubs use, in the hubverse's format.

A row holds one quantile or sample of one forecast. It is labelled by a location, a *round* (the
date on which the forecast was made), a *target* (what is counted) and the date of the count.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .counts import as_numbers, first_labels, from_polars, label
from .frequency import axis_of
from .pairing import is_default
from .tables import has_columns, long_counts, stacked
from .time_labels import read_labels

LOCATION, ROUND, TARGET, DATE = "location", "reference_date", "target", "target_end_date"
KIND, LEVEL, VALUE = "output_type", "output_type_id", "value"
OBSERVATION, VERSION = "observation", "as_of"
#: What some hubs call these columns instead.
_OTHER_NAMES = {
    ROUND: ("origin_date", "forecast_date"),
    DATE: ("target_date", "date"),
    OBSERVATION: ("oracle_value",),
}


def plain_dates(times: pd.Index) -> pd.Index:
    """Days or longer periods as the dates that end them, without a time zone."""
    if isinstance(times, pd.PeriodIndex):
        are_long = (times.end_time.normalize() > times.start_time).all()
        return times.end_time.normalize() if are_long else times.start_time
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        wall = times.tz_localize(None)
        return wall if wall.equals(wall.normalize()) else times
    return times


def hub_table(
    outputs: dict[str, pd.DataFrame],
    target: str,
    reference_date: Any,
    first_horizon: int,
    padded_times: pd.Index | None,
) -> pd.DataFrame:
    """Write forecasts as a hub's table.

    Parameters
    ----------
    outputs : dict of DataFrame
        A frame for "quantile", for "sample" or for both. Each is indexed by (location, date), and
        has a column for each level or sample.
    target : str
        What is counted.
    reference_date : label or None
        The date of horizon 0. If it is given, ``first_horizon`` is worked out from it.
    first_horizon : int
        The horizon of the first step.
    padded_times : Index or None
        The forecast's times with one more at either end, which show the step even of a single row.
    """
    labels = next(iter(outputs.values())).index
    if labels.nlevels > 2:
        raise ValueError("A location has one label, and these series have several. Use aggregate.")
    locations, dates = (labels.get_level_values(i) for i in (0, 1))
    if not labels.is_unique:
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
        given = axis.read_time(reference_date, ROUND)
        if not axis.has_at(axis.floor(given), given):
            raise ValueError(
                f"reference_date is {label(given)}, and the forecast's dates run "
                f"{first_labels(times)} and so on. Give one in step with those, or first_horizon. "
                "If your weeks are dated by their first day, shift y's dates to their last."
            )
        first_horizon = first - axis.floor(given)
    tables = []
    for kind, values in outputs.items():
        n_ids = values.shape[1]
        columns = {
            ROUND: plain_dates(axis.labels(first - first_horizon, 1))[0],
            TARGET: target,
            "horizon": (first_horizon + steps).repeat(n_ids),
            DATE: plain_dates(dates).repeat(n_ids),
            LOCATION: locations.repeat(n_ids),
            KIND: kind,
            LEVEL: np.tile(values.columns, len(values)),
            VALUE: values.to_numpy().ravel(),
        }
        tables.append(pd.DataFrame(columns))
    if len(tables) > 1:  # Beside the levels, a sample's number would be written as 1.0.
        tables = [table.astype({LEVEL: object}) for table in tables]
    return pd.concat(tables, ignore_index=True)


def _with_usual_names(table: Any) -> pd.DataFrame:
    table = from_polars(table)
    for name, others in _OTHER_NAMES.items():
        if name not in table and (found := [other for other in others if other in table]):
            table = table.rename(columns={found[0]: name})
    return table


def _read_dates(column: pd.Series) -> pd.Index:
    codes, dates = pd.factorize(column, use_na_sentinel=False)
    return read_labels(pd.Index(dates))[codes]


def _read_rounds(column: pd.Series) -> pd.Index:
    """A round is mostly a date, but may have any name."""
    try:
        return plain_dates(_read_dates(column))
    except ValueError:
        return pd.Index(column)


def _widened(table: pd.DataFrame, sample_levels: Sequence[float]) -> pd.DataFrame:
    """A hub's table with a row for each forecast, and a column for each quantile level.

    If it has no quantiles, those at ``sample_levels`` are taken from its samples. Other output
    types, and targets without dates, are dropped.
    """
    if DATE not in table:
        raise ValueError(
            f"The hub's table has no column {DATE}, which says what count each row forecasts. Add "
            "it, as the round's date plus the horizon."
        )
    if TARGET in table:  # A target such as the season's peak has no date.
        table = table[table[DATE].notna().groupby(table[TARGET], dropna=False).transform("any")]
    kinds = table[KIND] if KIND in table else pd.Series("quantile", table.index)
    kind = "quantile" if (kinds == "quantile").any() else "sample"
    table = table[kinds == kind]
    if table.empty:
        raise ValueError(
            f"The hub's table has no quantiles or samples of a target with a {DATE}. Only those "
            "can be scored."
        )
    labels = [name for name in (LOCATION, ROUND, TARGET, DATE) if name in table]
    table = table.assign(**{DATE: _read_dates(table[DATE])})
    if ROUND in table:
        table[ROUND] = _read_rounds(table[ROUND])
    if kind == "quantile":
        table[LEVEL] = pd.to_numeric(table[LEVEL])
    _refuse_repeats(table, [*labels, LEVEL], VALUE, "forecasts", "one model and one target")
    if kind == "quantile":
        return table.pivot(index=labels, columns=LEVEL, values=VALUE)
    samples = table.groupby(labels, observed=True)[VALUE]
    quantiles = [np.quantile(drawn, sample_levels, method="inverted_cdf") for _, drawn in samples]
    return pd.DataFrame(quantiles, samples.size().index, list(sample_levels))


def _refuse_repeats(table: pd.DataFrame, key: list[str], value: str, what: str, keep: str) -> None:
    """Refuse rows with the same ``key``, and name the other columns in which they differ."""
    if not (repeats := table.duplicated(key)).any():
        return
    first = table[repeats].iloc[:1]
    twins = table.merge(first[key])
    varying = [name for name in twins if name != value and twins[name].nunique() > 1]
    cause = f", which differ in {first_labels(varying)}" if varying else ""
    raise ValueError(
        f"The table has several {what} for {label(first[DATE].iloc[0])}{cause}. Keep the rows of "
        f"{keep}."
    )


def read_quantiles(table: Any, sample_levels: Sequence[float]) -> pd.DataFrame:
    """Checked quantiles, with a row for each forecast and a column for each level, in order.

    The table may have that form already, or be a hub's. A hub's rows are then labelled by location,
    round, target and date. If it has only samples, those give the quantiles at ``sample_levels``.
    """
    table = from_polars(table)
    if is_hub_table(table):
        table = _widened(_with_usual_names(table).reset_index(drop=True), sample_levels)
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


def is_hub_table(table: Any) -> bool:
    return has_columns(table, LEVEL, VALUE)


def without_levels(labels: pd.Index, names: Sequence[str]) -> pd.Index:
    return labels.droplevel([name for name in names if name in labels.names])


def without_constant_levels(labels: pd.Index) -> pd.Index:
    """Drop the levels of the round and the target, if they have only one value."""
    present = [name for name in (ROUND, TARGET) if name in labels.names]
    return without_levels(labels, [name for name in present if len(labels.unique(name)) == 1])


def comparable(labels: pd.Index) -> pd.Index:
    """Labels that are the same whether or not they have been through a file.

    Dates are plain, and a location such as "06" is the same as 6.
    """
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    codes, times = pd.factorize(levels[-1], use_na_sentinel=False)
    levels[-1] = plain_dates(read_labels(times))[codes].rename(labels.names[-1])
    if len(levels) == 1:
        return levels[0]
    levels[0] = levels[0].astype(str).str.replace(r"^0+(?=\d+$)", "", regex=True)
    return pd.MultiIndex.from_arrays(levels)


def _is_target_data(y: Any) -> bool:
    def has(name: str) -> bool:
        return any(has_columns(y, spelling) for spelling in (name, *_OTHER_NAMES[name]))

    has_values = has_columns(y, LOCATION, VALUE) and not is_hub_table(y)
    return (has(OBSERVATION) or has_values) and has(DATE)


def _observed(y: Any, labels: pd.Index) -> tuple[pd.Series, pd.Index]:
    """The counts in a hub's target data or oracle output, and the forecasts' labels to match.

    Both are made ``comparable``. Of several versions of a count, the latest is kept. Forecasts of
    later dates, or of targets that have no counts here, get NaN, unless that is true of all of
    them.
    """
    table = _with_usual_names(y).reset_index(drop=True)
    if OBSERVATION not in table:  # as in FluSight's own file
        table = table.rename(columns={VALUE: OBSERVATION})
    if KIND in table:  # Those of other types say in which class the count fell.
        table = table[~table[KIND].isin(["pmf", "cdf"])]
    table = table[table[DATE].notna()]
    by_target = TARGET in table and TARGET in labels.names
    if by_target:
        table = table[table[TARGET].isin(labels.unique(TARGET))]
    if TARGET in table:  # A rate or a share is no count.
        is_fraction = pd.Series(as_numbers(table[OBSERVATION])[0] % 1.0 > 0.0, table.index)
        table = table[~is_fraction.groupby(table[TARGET], dropna=False).transform("any")]
    if table.empty:
        wanted = f" of {first_labels(labels.unique(TARGET))}" if by_target else ""
        raise ValueError(f"y has no counts{wanted}. Give the target data of a target that is one.")
    table = table.assign(**{DATE: _read_dates(table[DATE])})
    if not by_target:
        labels = _of_one_target(labels)
    key = [name for name in (LOCATION, TARGET) if name in table and name in labels.names]
    if LOCATION in table and labels.nlevels > 1 and LOCATION not in key:
        key.insert(0, LOCATION)  # Any panel's series are its locations.
    key.append(DATE)
    if VERSION in table:
        versions = pd.Series(_read_dates(table[VERSION]), table.index)
        table = table[versions == versions.groupby([table[name] for name in key]).transform("max")]
    table = table.drop_duplicates([*key, OBSERVATION])
    _refuse_repeats(table, key, OBSERVATION, "counts", "one series and one target")
    counts = table.set_index(key)[OBSERVATION]
    counts, labels = counts.set_axis(comparable(counts.index)), comparable(labels)
    is_unknown = labels.get_level_values(-1) > counts.index.get_level_values(-1).max()
    if by_target:
        is_unknown |= ~labels.get_level_values(TARGET).isin(table[TARGET])
    if is_unknown.all() or labels.nlevels != counts.index.nlevels:
        return counts, labels
    return counts.reindex(counts.index.append(labels[is_unknown].unique())), labels


def _of_one_target(labels: pd.Index) -> pd.Index:
    if TARGET in labels.names and len(targets := labels.unique(TARGET)) > 1:
        raise ValueError(
            f"The table forecasts several targets, {first_labels(targets)}, and y names none. Keep "
            "the rows of one model and one target, or give the hub's oracle output as y."
        )
    return without_levels(labels, [TARGET])


def counts_for(y: Any, labels: pd.Index, is_hubs: bool) -> tuple[Any, pd.Index]:
    """y, and for each forecast's label the label of its count in y.

    ``is_hubs`` says whether the forecasts come from a hub's table. Their labels may then have been
    through a file, so both sides are made ``comparable``.
    """
    labels = without_levels(labels, [ROUND])
    if _is_target_data(y):
        return _observed(y, labels)
    if not is_hubs:
        return y, labels
    labels, y = _of_one_target(labels), long_counts(y)
    if not isinstance(y, pd.Series | pd.DataFrame):
        return y, labels
    if is_default(y.index) and labels.get_level_values(-1).dtype.kind != "i":
        return y, labels
    if labels.nlevels > 1 and y.index.nlevels == 1:
        if isinstance(y, pd.DataFrame):
            y = stacked(y)
        elif len(labels.unique(LOCATION)) == 1:
            labels = labels.droplevel(LOCATION)
    return y.set_axis(comparable(y.index)), comparable(labels)
