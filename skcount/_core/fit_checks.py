"""Training rows that decide a fit without supporting it, whatever the model.

These are stray cells, lower bounds where there is nothing else, and an exposure that the counts
refute. Unlike the notes of each series' own fit, a panel sums them up in a warning.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import rel_entr

from .._data.counts import label
from .._data.data import LONE
from .._data.placing import Record
from .._data.seasons import calendar_periods
from .._data.strays import (
    columns_with_wide_gaps,
    describe_stray_cells,
    stray_numbers,
    unexplained_counts,
)
from .._data.tables import rows_by_series
from ..exceptions import DataWarning, collected, warn
from ..kernels.records import Bools, Floats
from .fitted_model import FittedModel
from .workers import all_or_none, report

#: A group of rows sets no upper limit to demand if this share of its counts above zero are
#: censored, and at least ``_FEWEST_BOUNDS`` are. If half of all rows sell out, 8 out of 8 do once
#: in 250 times.
_MOSTLY_BOUNDS, _FEWEST_BOUNDS = 0.9, 8
#: Nor do the last rows, if so many on end are censored. Chance then gives such a run once in 16,000
#: series.
_FINAL_BOUNDS = 14
#: An exposure is refuted if it misstates the ratio between its high and low rows by this factor,
#: and by so many standard errors. Both are high, so that only a gross mistake is named. The
#: standard error ignores autocorrelation, and so may be too small.
_MISSTATED, _STANDARD_ERRORS = 2.0, 6.0
#: The low and high rows are at these quantiles of the exposure, so that a few odd rows do not set
#: them. It takes 20 rows to have one in each tail.
_LOW_AND_HIGH, _FEWEST_ROWS = (0.05, 0.95), 20
#: An exposure whose log has a smaller standard deviation varies by under 1%. It is as good as
#: constant, whatever the counts do.
_LEAST_LOG_SD = 0.01
#: Where a few rows hold most counts, that test is weak. So an exposure is also refuted if it looks
#: like a log: if its exponential would leave only this share of the deviance. One above
#: ``_LARGEST_LOG`` is no log, since exp(30) is 1e13.
_DEVIANCE_LEFT, _LARGEST_LOG = 0.25, 30.0


def doubts_about(model: FittedModel, keys: Sequence[Any]) -> dict[Any, str]:
    """A message on the first doubtful thing in each of these series, for those that have one."""
    records = {key: model.series[key][1] for key in keys}
    of_covariates: dict[int, str] = {}  # Many series may share one X.
    means = _training_means(model, [key for key in keys if _has_varying_exposure(records[key])])
    doubts = {}
    for key, record in records.items():
        if id(record.training.x) not in of_covariates:
            of_covariates[id(record.training.x)] = _stray_covariate(record)
        doubt = (
            _stray_count(record)
            or of_covariates[id(record.training.x)]
            or _only_lower_bounds(record)
            or (_refuted_exposure(record, means[key]) if key in means else "")
        )
        if doubt:
            doubts[key] = doubt
    return doubts


def warn_of_doubts(doubts: dict[Any, str]) -> None:
    if list(doubts) == [LONE]:
        warn(doubts[LONE], DataWarning)
    else:
        report(doubts, "have doubtful rows")


def _stray_count(record: Record) -> str:
    _, y, x = record.training
    if not np.count_nonzero(is_stray := unexplained_counts(y, x)):
        return ""
    return describe_stray_cells("y", is_stray, y, record.axis.labels(0, y.size))


def _stray_covariate(record: Record) -> str:
    _, y, x = record.training
    if (exposure := record.roles.exposure) is not None and not x[:, exposure].all():
        x = x.copy()
        x[x[:, exposure] == 0.0, exposure] = x[:, exposure].max()  # Closed rows are meant.
    for term in columns_with_wide_gaps(x):
        if (is_stray := stray_numbers(x[:, term])).any():
            what = f"Column {record.roles.names[term]!r} of X"
            return describe_stray_cells(what, is_stray, x[:, term], record.axis.labels(0, y.size))
    return ""


def _groups_of_rows(record: Record) -> Iterator[tuple[str, Bools]]:
    """Rows that may have a level of their own, and how a message describes them."""
    _, y, x = record.training
    yield "", np.ones(y.size, dtype=bool)
    for term in record.roles.mean:
        values, name = x[:, term], record.roles.names[term]
        usual = np.median(values)
        yield f" where {name!r} is above {usual:g}", values > usual
        yield f" where {name!r} is below {usual:g}", values < usual
    period = round(next(iter(calendar_periods(record.axis)), 0))
    for season in range(min(period, y.size)):
        first = label(record.axis.labels(season, 1)[0])
        yield f" on {first} and every {period} rows after", np.arange(y.size) % period == season


def _only_lower_bounds(record: Record) -> str:
    """A message if some group of rows, or the last rows, are nearly all censored; else ""."""
    y, is_bound = record.training.y, record.roles.censored_rows(record.training)
    if not is_bound.size:
        return ""
    remedy = "Check the flags, or stock enough to see the demand."
    for where, is_member in _groups_of_rows(record):
        n_bounds, n_positive = int(is_bound[is_member].sum()), int((y[is_member] > 0.0).sum())
        if n_bounds >= max(_MOSTLY_BOUNDS * n_positive, _FEWEST_BOUNDS):
            return (
                f"Of the {n_positive} counts above zero{where}, {n_bounds} are censored. They set "
                "no upper limit to demand, so its forecast rests on the model's assumptions, and "
                f"may be further out than its intervals say. {remedy}"
            )
    exact = np.flatnonzero(~np.isnan(record.roles.exact_counts(record.training)))
    first = exact[-1] + 1 if exact.size else 0
    if is_bound[first:].sum() < _FINAL_BOUNDS:
        return ""
    return (
        f"Every count from {label(record.axis.labels(first, 1)[0])} on is censored, so demand may "
        f"be far from its forecast. {remedy}"
    )


def _has_varying_exposure(record: Record) -> bool:
    if record.roles.exposure is None:
        return False
    exposure = record.training.x[:, record.roles.exposure]
    is_open = exposure > 0.0
    return is_open.sum() >= _FEWEST_ROWS and bool(np.log(exposure[is_open]).std() > _LEAST_LOG_SD)


def _training_means(model: FittedModel, keys: Sequence[Any]) -> dict[Any, Floats]:
    """The one-step means of some series' training rows, from the first that has one."""
    if not keys:
        return {}
    rows = {}
    for key in model.keys if model.group.data.is_aligned else keys:
        group, record = model.series[key]
        rows[key] = record.known(group.fit.presample_rows, record.training.stop)
    with collected(), all_or_none(False):  # Scores of these rows would warn by themselves.
        predicted = model.predicted(rows, horizon=1)
    means = predicted.dist.mean
    if model.is_lone:
        return {LONE: means}
    places = rows_by_series(predicted.labels)
    return {key: means[places[key]] for key in keys if key in places}


def _is_a_log(exposure: Floats, counts: Floats) -> bool:
    """Whether the counts are much more nearly proportional to exp(exposure) than to exposure."""

    def deviance(sizes: Floats) -> float:
        return float(rel_entr(counts, sizes * counts.sum() / sizes.sum()).sum())

    if exposure.max() > _LARGEST_LOG:
        return False
    return deviance(np.exp(exposure)) < _DEVIANCE_LEFT * deviance(exposure)


def _refuted_exposure(record: Record, means: Floats) -> str:
    """A message if the counts are far from proportional to their exposure; else "".

    It takes one step of Fisher scoring in a Poisson regression of the counts on the log exposure,
    with the model's one-step ``means`` as the offset. Those already include the exposure, so the
    slope should be 0. Its variance is the larger of the Poisson and the sandwich estimate.
    """
    block, roles = record.training, record.roles
    assert roles.exposure is not None
    counts = roles.exact_counts(block)[-means.size :]
    is_used = ~np.isnan(counts) & (means > 0.0)
    counts, means = counts[is_used], means[is_used]
    if counts.size < _FEWEST_ROWS or not counts.any():
        return ""
    exposure = block.x[-is_used.size :, roles.exposure][is_used]
    means = means * counts.sum() / means.sum()
    centred = np.log(exposure) - np.average(np.log(exposure), weights=means)
    scores = centred * (counts - means)
    is_clear = scores.sum() ** 2 > _STANDARD_ERRORS**2 * max(scores @ scores, means @ centred**2)
    low, high = np.quantile(exposure, _LOW_AND_HIGH)
    slope = scores.sum() / (means @ centred**2)
    is_large = abs(slope) * np.log(high / low) >= np.log(_MISSTATED)
    if not (is_large and (is_clear or _is_a_log(exposure, counts))):
        return ""
    return (
        f"The counts are far from proportional to the exposure {roles.names[roles.exposure]!r}: "
        f"between the rows where it is {low:.3g} and {high:.3g}, they rise much "
        f"{'more' if slope > 0.0 else 'less'} than it does. If it is a log, as an offset in R is, "
        "give its exp. Otherwise make its log a covariate, whose effect is estimated."
    )
