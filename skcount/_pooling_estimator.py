"""What ``ComponentINGARCH`` and ``AutoINGARCH`` share: the hooks by which a panel fits them."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ._compat.estimators import (
    AnswersForLags,
)
from ._core.protocols import Note, few_nonzero_counts
from ._data.holiday_argument import check_listed
from ._data.placing import Record
from ._data.roles import Columns
from ._smoothing.fitted import ComponentFit
from ._smoothing.panel_frame import PlacedSeries
from ._smoothing.shared_by_panel import Plan, learn_pool, with_calendars
from .exceptions import TooFewCountsError
from .kernels.records import Floats

#: The default number of paths. Paths that share a past are stratified over their next counts, so
#: fewer are needed than the 3,000 of other models.
COMPONENT_PATHS = 1000
#: Leading zeros are skipped if a random order of the counts would put so many in front with less
#: than this probability. It was set by hand. A larger one would drop the real zeros of sparse
#: series, and so overstate their means; a smaller one would keep the zeros from before a product
#: was on sale.
_LAUNCH_CHANCE = 0.001
#: Skipping leaves at least this many counts, so that a series whose only counts above zero are its
#: last one or two still has some to fit. The number was set by hand.
_FEWEST_KEPT = 6


class PoolingSettings(NamedTuple):
    """The checked arguments of an estimator whose component models a panel can fit together."""

    columns: Columns
    plan: Plan | None  # the component models that they ask for, if any
    skip: int | None  # None for leading zeros that are too many for chance
    lag_order: int | None = None  # the longest lag of the models that may challenge those, if any
    always_searches: bool = False  # whether every series of a panel must make its own choice
    needs_lags: bool = False  # whether it was given zero forms that only models with lags take

    def placed(self, record: Record, start: int = 0) -> PlacedSeries:
        """The series, with its first row at ``start`` on the panel's axis, and the rows to skip."""
        skip = leading_zeros_to_skip(record.training.y) if self.skip is None else self.skip
        return PlacedSeries(record, start, skip)

    def tries_lags(self, record: Record) -> bool:
        """Whether models with lags are candidates for this series.

        They are left out where they would compete unfairly with component models. They know no
        holidays, and their forecasts several steps ahead cannot be scored against censored counts.
        """
        if self.plan is None or self.needs_lags:
            return True
        is_censored = record.roles.censored_rows(record.training).size > 0
        return self.lag_order is not None and self.plan.holidays is None and not is_censored

    def fit_alone(self, series: PlacedSeries) -> ComponentFit | None:
        """Fit the component models to one series, as a panel of one. None if there are none."""
        if self.plan is None:
            return None
        record = series.record
        counts = record.roles.exact_counts(record.training)[series.skip :]
        if (observed := np.count_nonzero(~np.isnan(counts))) < 2:
            raise TooFewCountsError(
                f"y has {observed} sample(s) that are not NaN, closed, censored or skipped, and a "
                "fit needs at least 2. Pass a longer series, or check any flags."
            )
        plan = self.plan
        if isinstance(plan.holidays, dict):
            plan = plan._replace(holidays=plan.holidays[record.name] or None)
        calendars = with_calendars({record.name: series}, record.axis, plan)[1]
        pool = learn_pool([series], record.axis, plan, calendars)
        return ComponentFit.fitted(pool, [series], pool.training([series]))


class PoolingEstimator(AnswersForLags):
    """An estimator whose component models a panel can fit together.

    The panel fits all its series at once, as arrays. It then hands a series' share of that fit to a
    copy of the estimator through ``_adopt``, which is also the last step of a fit to one series.
    """

    _default_paths = COMPONENT_PATHS
    holidays: Any

    @abstractmethod
    def _adopt(self, series: PlacedSeries, fit: ComponentFit | None, search: bool) -> list[Note]:
        """Set the fitted state from one series' models; with ``search``, try others too."""

    def _fit_record(self, settings: PoolingSettings, record: Record) -> list[Note]:
        check_listed(self.holidays, [record.name])
        series = settings.placed(record)
        return self._adopt(series, settings.fit_alone(series), search=True)


def adopt(
    estimator: PoolingEstimator, record: Record, fit: ComponentFit, search: bool
) -> list[Note]:
    """Give an estimator the component models that a panel has fitted to its series."""
    return estimator._adopt(fit.series([record])[0], fit, search)  # noqa: SLF001


def leading_zeros_to_skip(y: Floats) -> int:
    """The number of leading zeros and blanks, if the zeros are too many for chance; otherwise 0.

    Of n observed counts, m are above zero and the first ``lead`` are zeros. In a random order, all
    m would come after the first ``lead`` places with the probability C(n - lead, m) / C(n, m).
    """
    if y[0] > 0:
        return 0
    (positive,) = (y > 0).nonzero()
    if not positive.size:
        return 0
    (observed,) = (y >= 0).nonzero()
    n, m, lead = observed.size, positive.size, int(observed.searchsorted(positive[0]))
    orders = math.lgamma(n - lead + 1) - math.lgamma(n - lead - m + 1)
    chance = math.exp(orders - math.lgamma(n + 1) + math.lgamma(n - m + 1))
    if chance >= _LAUNCH_CHANCE:
        return 0
    return int(min(positive[0], observed[-min(n, _FEWEST_KEPT)]))


def notes_on(series: PlacedSeries) -> list[Note]:
    """What a user should know about a component model of this series."""
    return few_nonzero_counts(int(np.count_nonzero(series.record.training.y[series.skip :] > 0.0)))
