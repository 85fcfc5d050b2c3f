"""The component model: exponential smoothers, a damped trend and seasonal indices, under priors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from . import _limits as limits
from ._arguments import read_columns, read_fixed, read_periods
from ._compat.estimators import (
    CLASS_OF_CHOSEN_ARGUMENTS,
    ChosenModel,
    taking_deep_arguments,
)
from ._core.ensemble import Ensemble
from ._core.protocols import Note
from ._data.data import Data
from ._data.holiday_argument import read_holidays
from ._data.roles import Columns
from ._pooling_estimator import PoolingEstimator, PoolingSettings, notes_on
from ._smoothing.cycles import CALENDAR_NAME
from ._smoothing.fitted import ComponentFit
from ._smoothing.panel_frame import PlacedSeries
from ._smoothing.priors import COMPONENT_FAMILIES, Structure
from ._smoothing.shared_by_panel import Plan
from ._typing import Labels, Seed
from .ingarch import INGARCH
from .zeros import ConstantZeros, PersistentZeros, ZeroForm

_TREND_PARAMETERS = ("trend_fast", "trend_medium", "trend_slow")


class ComponentINGARCH(PoolingEstimator, ChosenModel, INGARCH):
    r"""A weighted average of exponential smoothers, with multiplicative seasonal indices.

    This is exponential smoothing for counts. It is made for forecasting series whose level moves,
    such as sales, and its priors let it work on short and sparse ones.

    .. math::

        \lambda_t = c_t \, e^{g_t} \sum_k a_k m_{k,t}, \qquad
        m_{k,t} = \frac{\sum_j (1 - r_k)^j y_{t-1-j}}{\sum_j (1 - r_k)^j c_{t-1-j}}

    Each :math:`m_k` is an exponential smoother of the past counts. The smoothing rates :math:`r_k`
    are 1, 0.4, 0.15, 0.05, 0.015 and 0, so the smoothers range from the last count to the mean of
    all counts. Their weights :math:`a_k` add up to 1. The scale :math:`c_t` is the exposure times
    the seasonal indices and the covariates' effect, and :math:`g_t` is a bias plus a damped trend.
    In the names of arguments and parameters, a smoother is a *memory*, seasonal indices are a
    *profile*, and overdispersion is *excess*.

    The estimates are posterior modes. A single series has default priors, and a :class:`Panel`
    learns the priors from its series.

    Parameters
    ----------
    memories : bool, default True
        Whether to use the exponential smoothers. With False the level is the mean of all counts so
        far, and there is no trend.
    trend : bool, default True
        Whether to add a damped trend, which carries on the growth that the smoothers show.
    changes : "auto" or bool, default "auto"
        Whether to allow change points, after which the series follows a new level, line or
        exponential curve instead of its smoothers. "auto" allows them if the family is "mixture"
        and there is a trend, unless ``fixed`` holds all three trend coefficients at 0. With
        ``calendar``, "auto" also leaves them out for rows shorter than a day.
    calendar : bool, default False
        Whether to measure time by the calendar, and not in rows. With rows shorter than a day, the
        smoothers then look as far back as they would for daily sums, and there are seasons of the
        month and the year. In addition, a yearly season may drift, seasons that were never observed
        lie between their neighbours, and counts may follow the number of working days.
    adaptive : bool, default False
        Whether to tell passing shocks from lasting changes. A smoother whose errors keep the same
        sign then loses its weight, and spikes are kept out of the slower smoothers. A single odd
        count is not taken for a change point, and long forecasts level off.
    compact : bool, default False
        Whether to leave out the parts that have not been found to improve forecasts. ``trend_fast``
        is then 0, and a model with a trend has no tracking signals. A panel looks for change points
        only in its last 400 rows, and learns only whether growth has set in. :class:`AutoINGARCH`
        turns on ``calendar``, ``adaptive`` and ``compact``.
    seasonality : "auto", float, sequence of float or None, default "auto"
        The lengths, in rows, of the seasonal cycles. Each season of a cycle gets an index, so the
        pattern may have any shape. "auto" takes the cycles from the calendar of a date or period
        index, and None means no cycle.
    family : {"mixture", "nbinom", "nbinom1", "poisson"}, default "mixture"
        The distribution of a count. "mixture" is a negative binomial whose dispersion follows the
        intensity, the season and the recent errors, mixed with a wider one for a few unusual rows.
        The others are as for :class:`INGARCH`.
    zero_inflation : ConstantZeros or PersistentZeros, optional
        The model of extra zeros, which cannot have a hurdle. Here, the probability of persistent
        zeros also follows the level and the recent share of zeros.
    holidays : str, holidays.HolidayBase, Series, list or dict, optional
        The holidays, as a code such as "US" or "DE-BY", a calendar of the ``holidays`` package, or
        names by date. A list combines several of those. A dict by the series' names gives each
        series one of those, or None. Each named holiday, and the rows around it, get separate
        effects, which are shrunk towards those of the calendar's other holidays.
    mean_columns, exposure, censored, skip, random_state
        As for :class:`INGARCH`. All covariates have the scale effect.
    fixed : dict, optional
        Parameters to hold at given values, by the names under Notes. Holding ``tracking`` turns on
        ``adaptive``, and holding a drift or ``profile_calendar`` turns on ``calendar``.

    Attributes
    ----------
    params_ : Series
        The posterior modes, by the names under Notes.
    loglik_ : float
        The log-likelihood of the training rows.
    aic_, bic_ : float
        Akaike's and the Bayesian information criterion. Lower is better.
    n_obs_, n_params_ : int
        The numbers of terms in the likelihood and of effective parameters.
    converged_ : bool
        Whether the solver reached an optimum.
    n_iter_ : int
        The number of steps that the solver took.
    coef_ : ndarray
        The coefficient in the mean of each column of X.
    n_features_in_ : int
        The number of columns of X at fit.
    feature_names_in_ : ndarray
        Their names, if those are all text.

    See Also
    --------
    AutoINGARCH : Averages these models with others.
    Panel : Learns their priors from many series.

    Notes
    -----
    **Parameters of the intensity**

    - ``memory_<rate>``: each smoother's log weight. ``memory_tilt`` moves weight to the quick ones
      in a series of large counts.
    - ``tracking``: in an adaptive model, a smoother with the tracking signal :math:`s` keeps the
      share :math:`(1 - s^2)^{\exp(\text{tracking})}` of its weight. The next quicker one gets the
      rest.
    - ``trend_fast``, ``trend_medium``, ``trend_slow``: how much of the growth that the gaps between
      the four quickest smoothers show carries on.
    - ``bias`` and ``after_zeros``: a constant in :math:`g_t`, and a multiple of log(1 + run of
      zeros).
    - ``fade``: the log of a factor by which old counts shrink at each row, as where demand dies
      away. Only a panel estimates it.
    - ``profile_<period>``: the power, near 1, to which a cycle's seasonal indices are raised.
      ``drift_<period>`` is the power of the latest years' departure from those indices, and is 1.
    - ``profile_named_holidays``: likewise, the power of the holidays' effects. That of their hourly
      shape, ``profile_holiday_hours``, is 1. So is ``profile_calendar``, which a model without
      holidays has if its counts follow working days.
    - ``x_<column>``: a covariate's effect. If a cycle explains over a tenth of its variance, its
      means by season get a coefficient of their own, ``profile_<period>_x_<column>``.

    **Parameters of the distribution**

    - ``excess``: the overdispersion, as log(variance / mean - 1). It has slopes in the level
      (``excess_level``), the ratio of the intensity to the level (``excess_power``), the scale
      (``excess_scale``), the reciprocal of the number of rows seen (``excess_youth``), recent
      errors (``excess_misses``) and separate seasonal indices (``excess_season``). "nbinom" and
      "nbinom1" keep the first two slopes. All families but "poisson" add the variance of the level.
    - ``tail``: the log odds of a row with eight times the overdispersion.
    - ``zero_intercept``, ``zero_run``, ``zero_level``, ``zero_share``: any zero inflation.

    **Smoothers** start at the first count above zero; until then the level has a gamma prior. A row
    with half the usual exposure counts for half a row, and likewise for other shares. A count
    enters the smoothers as at most 30 times the expected count, plus 100, so that one outlier
    cannot take them over. On a simulated path, the trend is damped once the path passes the largest
    real count. The intensity stops at ten times that count, unless the scale lifts it further.
    Trends lapse over missing and censored rows.

    **In calendar time**, a row that lasts :math:`d < 1` days has the rates 1,
    :math:`\min(\sqrt d, 0.4)`, and the others times :math:`d`. Parameters keep their names, and
    ``fade`` is 0. The smoothers also age over nights and weekends that the calendar skips. After
    eight years, the last four get yearly indices of their own, shrunk strongly towards those of all
    years. The weekdays of each month need two years.

    **An adaptive model** has a tracking signal (Trigg, 1964) for each smoother. It is the
    smoother's errors, each squeezed between -1 and 1, and smoothed at the rate of ``memory_0.05``.
    In a model with such signals, a count enters the four slower smoothers as at most four typical
    errors too high, and a negative bias ends after a forecast's first step. In other models that
    bias lapses with the trend, as the fading does.

    **Change points** come from a filter that keeps 24 candidates for the segment since the last
    change: three shapes, at eight ranges of age. Each has a Kalman filter, and its own
    overdispersion and outliers. At each count the level jumps with the chance 0.005, and a trend
    sets in with the chance 0.003. A segment ends at the odds 0.35 / (age + 5). The smoothers were
    fitted to the training rows, so on those they are charged their Occam factor (MacKay, 1992).

    **Seasonal indices** give old cycles less weight. A season that stands out in every cycle is not
    shrunk, and one that was never observed takes after its neighbours. A closure longer than a
    cycle is left out, and so is a spike in one cycle if two others agree. A clearly new pattern
    over the shortest cycle replaces the old one once a fit has seen it four times.

    **Holidays and working days** are terms of a Poisson regression on counts over their local
    level, with spike-and-slab priors (Carbonetto and Stephens, 2012). A holiday also has an
    overdispersion of its own. Rows longer than a day get effects for the row that holds one and a
    row either side, measured among the rows of the same season. A Friday, Saturday or Sunday ends
    its week, and another date starts it. Without holidays, the regression is kept if one of its
    terms has a Bayes factor above 3 in the total of the series, whichever quarter of the months is
    left out. A model keeps the dates of 30 years.

    **Covariates** have heavy-tailed priors, which scale with how much each covariate varies. In a
    panel, a positive covariate whose mean differs between series, such as a price, is measured
    relative to each series' mean. That is not done if it varies no more in the series with larger
    means, as with temperatures. A value that lies beyond the training range by more than that
    range's width is held at that distance, with a warning.

    **Estimation** gives each row seasonal indices that were fitted without that row's cycle, so
    that they do not flatter the fit. So do residuals of the training rows. ``loglik_`` and
    ``one_step`` use the final indices, and ``n_params_`` is an effective number. Standard errors
    take the indices and the prior as known. ``simulate`` and the bootstrap follow the smoothers
    alone, from the level of the series' first twelve rows.

    References
    ----------
    Snyder, Ord and Beaumont (2012). Forecasting the intermittent demand for slow-moving
    inventories: a modelling approach. *International Journal of Forecasting* 28.

    Carbonetto and Stephens (2012). Scalable variational inference for Bayesian variable selection
    in regression, and its accuracy in genetic association studies. *Bayesian Analysis* 7.

    MacKay (1992). Bayesian interpolation. *Neural Computation* 4.

    Gardner and McKenzie (1985). Forecasting trends in time series. *Management Science* 31.

    Trigg (1964). Monitoring a forecasting system. *Operational Research Quarterly* 15.

    Examples
    --------
    Every fourth count is three times as large as the others.

    >>> import numpy as np
    >>> from skcount import ComponentINGARCH
    >>> y = np.random.default_rng(0).poisson(np.tile([20, 20, 20, 60], 30))
    >>> ComponentINGARCH(seasonality=4).fit(y=y).forecast(4).mean().round(-1).tolist()
    [20.0, 20.0, 20.0, 60.0]
    """

    # For models that were saved without these arguments.
    changes: bool | str = "auto"
    holidays: Any = None
    calendar = adaptive = compact = False

    @taking_deep_arguments
    def __init__(
        self,
        *,
        memories: bool = True,
        trend: bool = True,
        changes: bool | str = "auto",
        calendar: bool = False,
        adaptive: bool = False,
        compact: bool = False,
        seasonality: str | float | Sequence[float] | None = "auto",
        family: str = "mixture",
        zero_inflation: ZeroForm | None = None,
        mean_columns: Labels | None = None,
        exposure: Hashable | None = None,
        censored: Hashable | None = None,
        holidays: Any = None,
        skip: int = 0,
        fixed: Mapping[str, float] | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.memories = memories
        self.trend = trend
        self.changes = changes
        self.calendar = calendar
        self.adaptive = adaptive
        self.compact = compact
        self.seasonality = seasonality  # type: ignore[assignment]
        self.family = family
        self.zero_inflation = zero_inflation
        self.mean_columns = mean_columns
        self.exposure = exposure
        self.censored = censored
        self.holidays = holidays
        self.skip = skip
        self.fixed = fixed
        self.random_state = random_state

    def _settings(self) -> PoolingSettings:  # type: ignore[override]
        memories = limits.flag("memories", self.memories)
        trend = limits.flag("trend", self.trend) and memories
        family = limits.choice("family", self.family, COMPONENT_FAMILIES)
        changes = limits.choice("changes", self.changes, ("auto", True, False))
        fixed = read_fixed(self.fixed) or {}
        insists_on_changes = changes != "auto"
        if changes == "auto":
            is_held_flat = all(fixed.get(name) == 0.0 for name in _TREND_PARAMETERS)
            changes = trend and not is_held_flat and family == "mixture"
        if (zeros := component_zeros(self.zero_inflation)) is None:
            raise ValueError(
                f"zero_inflation is {self.zero_inflation!r}. A component model takes None, "
                "ConstantZeros() or PersistentZeros(), without a hurdle. Use INGARCH for other "
                "forms."
            )
        structure = Structure(memories, trend, family, *zeros, bool(changes))._replace(
            calendar=limits.flag("calendar", self.calendar),
            adaptive=limits.flag("adaptive", self.adaptive),
            compact=limits.flag("compact", self.compact),
        )
        # So the params_ of an automatic model can be held, without more arguments.
        if "tracking" in fixed:
            structure = structure._replace(adaptive=True, compact=structure.compact and not trend)
        if any(str(name).startswith("drift_") for name in fixed) or CALENDAR_NAME in fixed:
            structure = structure._replace(calendar=True)
        periods = None
        if not (isinstance(self.seasonality, str) and self.seasonality == "auto"):
            periods = read_periods("seasonality", self.seasonality)
        plan = Plan((structure,), periods, fixed, read_holidays(self.holidays), insists_on_changes)
        columns = read_columns(self.mean_columns, self.exposure, self.censored)
        return PoolingSettings(columns, plan, limits.whole("skip", self.skip, 0))

    def _adopt(self, series: PlacedSeries, fit: ComponentFit | None, search: bool) -> list[Note]:
        assert fit is not None
        self._data, self._fit = Data.of(series.record), Ensemble(fit.members())
        self._forget_choosers_counts()
        return notes_on(series)


CLASS_OF_CHOSEN_ARGUMENTS[INGARCH] = ComponentINGARCH


def component_zeros(form: Any) -> tuple[str, int] | None:
    """A zero form as the fields ``zeros`` and ``longest_run`` of a ``Structure``.

    Returns None if no component model takes that form.
    """
    if form is None:
        return "", 0
    if type(form) is ConstantZeros and not form.hurdle:
        return "constant", 0
    if type(form) is PersistentZeros and not form.hurdle:
        return "persistent", form.__skcount_link__([]).spec.longest_run
    return None


def zero_form_of(structure: Structure) -> ZeroForm | None:
    if structure.zeros == "persistent":
        return PersistentZeros(structure.longest_run)
    return ConstantZeros() if structure.zeros else None


def estimator_like(
    member: ComponentFit, columns: Columns, random_state: Seed, chooser: PoolingEstimator
) -> ComponentINGARCH:
    """An unfitted estimator with the structure of a fitted component model.

    ``chooser`` is a clone of the automatic model that chose it, which ``_compat`` asks for the best
    model with lags.
    """
    structure = member.prior.structure
    estimator = ComponentINGARCH(
        memories=structure.memories,
        trend=structure.trend,
        changes=structure.changes,
        calendar=structure.calendar,
        adaptive=structure.adaptive,
        compact=structure.compact,
        seasonality=member.pool.frame.periods or None,
        family=structure.family,
        zero_inflation=zero_form_of(structure),
        mean_columns=columns.mean and list(columns.mean),
        exposure=columns.exposure,
        censored=columns.censored,
        holidays=chooser.holidays,
        skip=int(member.skips[0]),
        random_state=random_state,
    )
    estimator._chooser = chooser  # noqa: SLF001
    return estimator
