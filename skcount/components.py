"""The component model: several memories, a damped trend and seasonal profiles, under priors."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from . import _limits as limits
from ._arguments import read_fixed, read_periods
from ._compat.estimators import AnswersForLags, ChosenModel, taking_deep_arguments
from ._model.components.frame import PlacedSeries, columns_of, static_settings
from ._model.components.member import ComponentFit, members_of
from ._model.components.models import Models, fit_models
from ._model.components.pool import Plan, learn_pool
from ._model.doubts import Note, few_nonzero_counts
from ._model.ensemble import Ensemble
from ._model.settings import Settings
from ._typing import Labels, Seed
from .base import CountEstimator
from .data.labels import as_labels
from .data.record import Record
from .engine.components.priors import COMPONENT_FAMILIES, Structure
from .exceptions import TooFewCountsError
from .ingarch import INGARCH
from .zeros import ConstantZeros, PersistentZeros, ZeroForm


class PoolingEstimator(AnswersForLags):
    """An estimator whose component models a panel can fit together, and then hand back."""

    #: Paths that share a past are spread evenly over their next counts, so fewer are needed.
    _default_paths = 1000

    @abstractmethod
    def _plan(self) -> Plan | None:
        """The component models that the arguments ask for, if any."""

    def _skip(self, settings: Settings, record: Record) -> int:
        return settings.skip

    def _lag_order(self) -> int | None:
        """The longest lag of the models that may challenge those; None if none may."""
        return None

    def _always_searches(self) -> bool:
        """Whether every series of a panel must make its own choice."""
        return False

    @abstractmethod
    def _adopt(self, series: PlacedSeries, models: Models, search: bool) -> list[Note]:
        """Set the fitted state from one series' models; with ``search``, try others too."""

    def _series(self, settings: Settings, record: Record, start: int = 0) -> PlacedSeries:
        columns = columns_of(settings.mean_columns, settings.exposure, record.schema)
        return PlacedSeries(record, columns, start, self._skip(settings, record))

    def _models_alone(self, series: PlacedSeries, plan: Plan) -> Models:
        block = series.record.training.between(series.skip, series.record.size)
        observed = np.count_nonzero(~np.isnan(series.columns.open_counts(block)))
        if observed < 2:
            raise TooFewCountsError(
                f"y has {observed} sample(s) that are not NaN, closed or skipped, and a fit needs "
                "at least 2. Pass a longer series."
            )
        pool = learn_pool([series], series.record.axis, plan)
        return fit_models(pool, pool.training([series]))


def notes_on(series: PlacedSeries) -> list[Note]:
    """What a user should know about a component model of this series."""
    return few_nonzero_counts(int(np.count_nonzero(series.record.training.y[series.skip :] > 0.0)))


class ComponentINGARCH(PoolingEstimator, ChosenModel, INGARCH):
    r"""A count series that follows several memories of its past at once, under shrinkage.

    .. math::

        \lambda_t = c_t \, e^{g_t} \sum_k a_k m_{k,t}, \qquad
        m_{k,t} = \frac{\sum_j (1 - r_k)^j y_{t-1-j}}{\sum_j (1 - r_k)^j c_{t-1-j}}

    The rates :math:`r_k` are 1, 0.4, 0.15, 0.05, 0.015 and 0, and the weights :math:`a_k` add up
    to 1. The scale :math:`c_t` is the exposure times the seasonal profiles and the covariates'
    effect, and :math:`g_t` is a bias and a damped trend. Estimates are posterior modes: under
    default priors for one series, and in a :class:`Panel` under priors that it learns.

    Parameters
    ----------
    memories : bool, default True
        With False the level is the mean of all counts so far, and there is no trend.
    trend : bool, default True
        Whether growth that the memories show carries on.
    seasonality : "auto", float, sequence of float or None, default "auto"
        The periods of seasonal profiles of any shape; by default those of the index's calendar.
    family : {"mixture", "nbinom", "nbinom1", "poisson"}, default "mixture"
        "mixture" is a negative binomial whose dispersion follows the intensity, the season and the
        recent misses, with a wider one for a few unusual rows.
    zero_inflation : ConstantZeros or PersistentZeros, optional
        Without a hurdle. Persistent zeros here also follow the level and the recent share of zeros.
    mean_columns, exposure, skip, random_state
        As for :class:`INGARCH`. All covariates have the scale effect.
    fixed : dict, optional
        Values to hold, by parameter name.

    Examples
    --------
    >>> import numpy as np
    >>> y = np.random.default_rng(0).poisson(np.tile([20, 20, 20, 60], 30))
    >>> ComponentINGARCH(seasonality=4).fit(y=y).forecast(4).mean().round(-1).tolist()
    [20.0, 20.0, 20.0, 60.0]
    """

    @taking_deep_arguments
    def __init__(
        self,
        *,
        memories: bool = True,
        trend: bool = True,
        seasonality: str | float | Sequence[float] | None = "auto",
        family: str = "mixture",
        zero_inflation: ZeroForm | None = None,
        mean_columns: Labels | None = None,
        exposure: Hashable | None = None,
        skip: int = 0,
        fixed: Mapping[str, float] | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.memories = memories
        self.trend = trend
        self.seasonality = seasonality  # type: ignore[assignment]
        self.family = family
        self.zero_inflation = zero_inflation
        self.mean_columns = mean_columns
        self.exposure = exposure
        self.skip = skip
        self.fixed = fixed
        self.random_state = random_state

    def _settings(self) -> Settings:
        self._plan()
        columns = None if self.mean_columns is None else tuple(as_labels(self.mean_columns))
        return static_settings(columns, self.exposure, limits.whole("skip", self.skip, 0))

    def _plan(self) -> Plan:
        memories = limits.flag("memories", self.memories)
        structure = Structure(
            memories,
            limits.flag("trend", self.trend) and memories,
            limits.choice("family", self.family, COMPONENT_FAMILIES),
            *_zeros_of(self.zero_inflation),
        )
        periods = None
        if not (isinstance(self.seasonality, str) and self.seasonality == "auto"):
            periods = read_periods("seasonality", self.seasonality)
        return Plan((structure,), periods, read_fixed(self.fixed) or {})

    def _fit_record(self, settings: Settings, record: Record) -> list[Note]:
        series = self._series(settings, record)
        return self._adopt(series, self._models_alone(series, self._plan()), search=False)

    def _adopt(self, series: PlacedSeries, models: Models, search: bool) -> list[Note]:
        self._record, self._ensemble = series.record, Ensemble(members_of(models, series))
        self._forget_choosers_counts()
        return notes_on(series)

    def _ensemble_on(self, record: Record) -> Ensemble:
        series = self._series(self._settings(), record)
        return Ensemble(members_of(self._models_alone(series, self._plan()), series))

    def _given_settings(self) -> Settings:
        self._check_fitted()  # Its level comes from counts, so fixed parameters are not enough.
        return self._settings()


def _zeros_of(form: Any) -> tuple[str, int]:
    """A zero form as a structure has it."""
    if form is None:
        return "", 0
    if type(form) is ConstantZeros and not form.hurdle:
        return "constant", 0
    if type(form) is PersistentZeros and not form.hurdle:
        return "persistent", form.__skcount_link__([]).spec.longest_run
    raise ValueError(
        f"zero_inflation is {form!r}. A component model takes None, ConstantZeros() or "
        "PersistentZeros(), without a hurdle. Use INGARCH for other forms."
    )


def estimator_like(
    member: ComponentFit, random_state: Seed, chooser: CountEstimator
) -> ComponentINGARCH:
    """An unfitted estimator with a member's structure."""
    structure, settings = member.prior.structure, member.columns.settings
    form: ZeroForm | None = ConstantZeros() if structure.zeros else None
    if structure.zeros == "persistent":
        form = PersistentZeros(structure.longest_run)
    periods = list(dict.fromkeys(own.period for own in member.models.pool.frame.seasons))
    estimator = ComponentINGARCH(
        memories=structure.memories,
        trend=structure.trend,
        seasonality=periods or None,
        family=structure.family,
        zero_inflation=form,
        mean_columns=settings.mean_columns and list(settings.mean_columns),
        exposure=settings.exposure,
        skip=member.skip,
        random_state=random_state,
    )
    estimator._chooser = chooser  # noqa: SLF001
    return estimator
