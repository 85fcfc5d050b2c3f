"""The arguments of ``CoupledINGARCH``: their classes, checks and defaults."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .. import _limits as limits
from .._arguments import read_periods, read_zero_form
from .._coupled.design import (
    PARTS,
    POOLINGS,
    CountTable,
    CoupledDesign,
    HolidayEffects,
    PartPlan,
    terms_of,
)
from .._coupled.maps import WeightPlan, links_of, sizes_of
from .._coupled.neighbours import Links
from .._coupled.priors import CoupledOptions
from .._coupled.waves import TotalSmoothers
from .._data.events import calendar_of, check_any_event, years_kept
from .._data.holiday_argument import read_holidays
from .._data.seasons import calendar_periods, find_period
from .._smoothing.fitted_indices import holiday_coefficients
from .._typing import Labels
from ..exceptions import DataWarning, warn
from ..kernels.coupled import ENDEMIC, OWN, SPREAD
from ..kernels.families import FAMILIES
from ..kernels.records import Floats

#: A cycle of up to this many rows gets all its harmonics. That covers the weekdays' pattern of
#: reporting, which is not smooth.
_SHORT_CYCLE = 7
#: The mean length of a month in days. Diseases follow no calendar month, so that cycle is dropped.
_MONTH = 365.25 / 12


Arguments = Mapping[str, Any]


class Part(BaseEstimator):
    """The terms of one component of a :class:`~skcount.CoupledINGARCH`.

    The log of the endemic component is linear in these terms. For the autoregressive and
    neighbourhood components, the log of the multiple of earlier cases is. ``Part()`` has one
    intercept for all series, as ``~ 1`` does in R's hhh4.

    Parameters
    ----------
    harmonics : int or dict, default 0
        The number of pairs of a sine and a cosine for each seasonal cycle, up to half its period. A
        dict gives a number for each series.
    trend : bool, default False
        Whether there is a linear term in the row's number, which is 0 at the first row.
    columns : label or sequence of labels, optional
        The columns of X that act on this component. By default none does.
    population : {"offset", "power"}, optional
        With "offset", the component is proportional to the series' share of the population. With
        "power", it is proportional to an estimated power of that share.
    growth : bool, default False
        Whether the component follows the growth of the total of all series, so that a wave can
        gather or lose pace. It is multiplied by estimated powers of that growth over the last week
        and the last three weeks.
    saturation : bool, default False
        Whether it shrinks as that total rises above its mean, which slows large waves.
    outbreak : bool, default False
        Whether it may be larger while that total is above its mean, so that an outbreak can spread
        though the cases of quiet years did not.
    year_end : bool, default False
        Whether each of the four weeks around the turn of the year has an effect. It applies if the
        rows have dates and last a week or less.
    drift : bool, default False
        Whether the component may change slowly over the training rows. After those it stays as it
        was.
    intercept, seasons, effects : {"shared", "shrunk", "own"}, default "shared"
        How the intercept, the harmonics' coefficients, and those of the trend and the columns vary
        between series.

        - "shared": a common effect, the same in all series.
        - "shrunk": a random effect. Each series departs from a common value, with a variance that
          is estimated.
        - "own": a fixed effect, which is free in each series.

    See Also
    --------
    skcount.coupled.Weights : The weights of the neighbourhood component.

    Examples
    --------
    A seasonal endemic component in proportion to the population, with a random intercept:

    >>> from skcount import CoupledINGARCH
    >>> from skcount.coupled import Part
    >>> endemic = Part(harmonics=1, population="offset", intercept="shrunk")
    >>> model = CoupledINGARCH(period=52, endemic=endemic, own=Part(), spread=None)
    >>> model.endemic
    Part(harmonics=1, intercept='shrunk', population='offset')
    """

    # For parts that were pickled without these arguments.
    saturation = outbreak = year_end = drift = False

    def __init__(
        self,
        harmonics: int | Mapping[Any, int] = 0,
        *,
        trend: bool = False,
        columns: Labels | None = None,
        population: str | None = None,
        growth: bool = False,
        saturation: bool = False,
        outbreak: bool = False,
        year_end: bool = False,
        drift: bool = False,
        intercept: str = "shared",
        seasons: str = "shared",
        effects: str = "shared",
    ) -> None:
        self.harmonics = harmonics
        self.trend = trend
        self.columns = columns
        self.population = population
        self.growth = growth
        self.saturation = saturation
        self.outbreak = outbreak
        self.year_end = year_end
        self.drift = drift
        self.intercept = intercept
        self.seasons = seasons
        self.effects = effects


class Weights(BaseEstimator):
    """How a :class:`~skcount.CoupledINGARCH` turns ``neighbours`` into weights between series.

    A weight says how much the cases of one series, the source, add to another, the receiver.

    Parameters
    ----------
    kind : {"borders", "adjacent", "distance", "given"}, default "borders"
        How the weights are made.

        - "borders": a power law in the number of borders between two series.
        - "adjacent": the same weight for all series that touch.
        - "distance": a power law in the distances that ``neighbours`` holds, with 0 for no link.
          They are measured in units of the shortest.
        - "given": the entries of ``neighbours`` themselves, with a row for each source.
    reach : float, optional
        The most borders, or the longest distance, that a power law spans. By default it spans all
        distances, and as many borders as leave at most 40,000 pairs, or 40 for each series.
    decay : float or "auto", default "auto"
        The power law's exponent, or "auto" to estimate it.
    normalise : bool or "auto", default "auto"
        Whether each source's weights are scaled to sum to 1. "auto" scales all but given ones.
    include_self : bool, default False
        Whether a series is its own nearest neighbour, so that a power law is one in borders or
        distance plus 1. Use it with ``own=None``.

    See Also
    --------
    skcount.coupled.Part : The terms of each component.

    Examples
    --------
    Three regions lie in a row. With a decay of 2, a region two borders away gets a quarter of the
    weight of an adjacent one.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from skcount import CoupledINGARCH
    >>> from skcount.coupled import Weights
    >>> neighbours = {"west": ["centre"], "centre": ["west", "east"], "east": ["centre"]}
    >>> counts = np.random.default_rng(0).poisson(5, (60, 3))
    >>> cases = pd.DataFrame(counts, columns=["west", "centre", "east"])
    >>> model = CoupledINGARCH(neighbours, weights=Weights("borders", decay=2)).fit(y=cases)
    >>> model.weights_.round(2)
            west  centre  east
    west     0.0     0.8   0.2
    centre   0.5     0.0   0.5
    east     0.2     0.8   0.0
    """

    def __init__(
        self,
        kind: str = "borders",
        *,
        reach: float | None = None,
        decay: float | str = "auto",
        normalise: bool | str = "auto",
        include_self: bool = False,
    ) -> None:
        self.kind = kind
        self.reach = reach
        self.decay = decay
        self.normalise = normalise
        self.include_self = include_self


def read_held(name: str, value: float | str, low: float, high: float) -> float | None:
    """A parameter's fixed value, or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    return limits.number(f"{name}, unless 'auto',", value, low, high)


def read_weights(weights: Weights | str) -> WeightPlan:
    given = weights if isinstance(weights, Weights) else Weights(weights)
    kind = limits.choice("weights", given.kind, ("borders", "adjacent", "distance", "given"))
    normalise = limits.choice("normalise", given.normalise, ("auto", True, False))
    least_reach = int(kind == "borders")  # one border, or any distance
    plan = WeightPlan(
        kind=kind,
        reach=None if given.reach is None else limits.number("reach", given.reach, least_reach),
        # The range in which it is estimated. At 30 only the nearest series count.
        decay=read_held("decay", given.decay, 0.0, 30.0),
        normalise=kind != "given" if normalise == "auto" else bool(normalise),
        include_self=limits.flag("include_self", given.include_self),
    )
    has_power_law = plan.reach is not None or plan.decay is not None or plan.include_self
    if has_power_law and kind in ("adjacent", "given"):
        raise ValueError(
            f"Weights of the kind {kind!r} have no reach, decay or include_self. Leave those out, "
            "or choose 'borders' or 'distance'."
        )
    return plan


def read_part(name: str, part: Any, periods: tuple[float, ...]) -> PartPlan:
    """Check the user's ``Part`` for the component ``name``, given the cycles' ``periods`` in rows.

    Harmonics are capped at half of each period, since higher ones would repeat lower ones.
    """
    if not isinstance(part, Part):
        raise ValueError(f"{name} is {part!r}. Give 'auto' or a skcount.coupled.Part.")
    by_series, most = None, part.harmonics
    if isinstance(most, Mapping):
        by_series = {key: limits.whole("harmonics", n_pairs, 0) for key, n_pairs in most.items()}
        most = max(by_series.values(), default=0)
    if limits.whole("harmonics", most, 0) and not periods:
        raise ValueError(
            f"{name} has harmonics, and these rows span no cycle of their calendar, or without "
            "dates show none. Give its period."
        )
    return PartPlan(
        harmonics={period: min(most, int(period / 2)) for period in periods},
        harmonics_by_series=by_series,
        trend=limits.flag("trend", part.trend),
        columns=part.columns,
        population=limits.choice("A part's population", part.population, (None, "offset", "power")),
        growth=limits.flag("growth", part.growth),
        saturation=limits.flag("saturation", part.saturation),
        outbreak=limits.flag("outbreak", part.outbreak),
        year_end=limits.flag("year_end", part.year_end),
        drift=limits.flag("drift", part.drift),
        intercept=limits.choice("intercept", part.intercept, POOLINGS),
        seasons=limits.choice("seasons", part.seasons, POOLINGS),
        effects=limits.choice("effects", part.effects, POOLINGS),
    )


#: What "auto" stands for in each component.
_PARTS = {
    ENDEMIC: Part(2, population="offset", drift=True, intercept="shrunk"),
    OWN: Part(1, growth=True, saturation=True, outbreak=True, year_end=True, intercept="shrunk"),
    SPREAD: Part(
        1,
        population="power",
        growth=True,
        saturation=True,
        outbreak=True,
        year_end=True,
        intercept="shrunk",
    ),
}


def periods_of(table: CountTable) -> tuple[float, ...]:
    """The default lengths of the seasonal cycles.

    With dates, they are those of the calendar's cycles that the rows span. Without dates, there is
    at most one, which is found in the total of all series.
    """
    if table.axis.dated:
        return tuple(
            cycle
            for cycle in calendar_periods(table.axis)
            if cycle <= table.size and cycle != _MONTH
        )
    seen = ~np.isnan(table.y)
    usual = np.nansum(table.y, axis=1) / np.maximum(seen.sum(axis=1), 1)
    period = find_period(np.where(seen, table.y, usual[:, None]).sum(axis=0))
    return () if period is None else (period,)


def usual_part(part: int, periods: tuple[float, ...], columns: list[Any]) -> PartPlan:
    """The plan of a component whose argument is "auto"."""
    template = _PARTS[part].get_params() | {"columns": columns}
    if not periods:
        template["harmonics"] = 0
    plan = read_part(PARTS[part], Part(**template), periods)
    short = {period: int(period / 2) for period in periods if period <= _SHORT_CYCLE}
    return plan._replace(harmonics=plan.harmonics | short)


def options_of(arguments: Arguments) -> CoupledOptions:
    clumping = read_held("clumping", arguments["clumping"], 0.0, limits.MAX_COUNT)
    if clumping and arguments["family"] != "nbinom":
        raise ValueError("Only family='nbinom' has a clumping. Leave it out.")
    return CoupledOptions(
        # The range in which it is estimated. Beyond 0.98 the smoother is all but a constant.
        memory=read_held("memory", arguments["memory"], 0.0, 0.98),
        decay=read_weights(arguments["weights"]).decay,
        clumping=clumping,
        dispersion=limits.choice("dispersion", arguments["dispersion"], POOLINGS),
        priors=limits.flag("priors", arguments["priors"]),
        shared_shocks=limits.flag("shared_shocks", arguments["shared_shocks"]),
        tol=limits.number("tol", arguments["tol"], 0.0),
        max_iter=limits.whole("max_iter", arguments["max_iter"], 1),
    )


def _links(arguments: Arguments, series: pd.Index) -> Links | None:
    weights = read_weights(arguments["weights"])
    if arguments["neighbours"] is not None:
        return links_of(arguments["neighbours"], weights, series)
    if weights != read_weights("borders"):
        raise ValueError(
            f"weights is {arguments['weights']!r}, which needs a map. Pass neighbours."
        )
    return None


def _plans(arguments: Arguments, table: CountTable, form: Any) -> dict[int, PartPlan]:
    """The plan of each component that is not left out, by ``ENDEMIC``, ``OWN`` or ``SPREAD``."""
    period, schema = arguments["period"], table.schema
    periods = periods_of(table) if period is None else read_periods("period", period)
    read_by_form = () if form is None else form.required_columns()
    taken = [schema.find(column, "zero_inflation") for column in read_by_form]
    if arguments["exposure"] is not None:
        taken.append(schema.find(arguments["exposure"], "exposure"))
    columns = [column for i, column in enumerate(schema.columns) if i not in taken]
    plans = {}
    for part, name in enumerate(PARTS):
        given = arguments[name]
        if isinstance(given, str) and given == "auto":
            plans[part] = usual_part(part, periods, columns)
        elif given is not None or part == ENDEMIC:
            plans[part] = read_part(name, given, periods)
    return plans


def _holiday_effects(holidays: Any, table: CountTable, sizes: Floats) -> HolidayEffects | None:
    """Estimate the holidays' effects from the total of all series. None without holidays.

    ``sizes`` has each series' share of the population. The share that has a count in a row is the
    total's exposure, so that missing counts do not pass for a holiday's dip.
    """
    if (sources := read_holidays(holidays)) is None:
        return None
    if isinstance(sources, dict):
        raise ValueError(
            "holidays gives each series a calendar, and coupled series share their holidays' "
            "effects. Give one calendar, or a list of calendars that hold for all."
        )
    years = years_kept(table.axis, table.size)
    calendar = calendar_of(sources, years)
    check_any_event([calendar], years)
    calendar.warn_of_training_rows(table.axis, 0, table.size)
    reporting = sizes @ ~np.isnan(table.y)  # the share of the population that has a count
    totals = np.where(reporting > 0.0, np.nansum(table.y, axis=0), np.nan)
    exposure = np.where(reporting > 0.0, reporting, 1.0)
    return HolidayEffects(*holiday_coefficients(table.axis, totals, exposure, calendar))


def coupled_design(arguments: Arguments, table: CountTable, series: pd.Index) -> CoupledDesign:
    """Check the estimator's arguments against the data, and build the design of the model.

    The neighbourhood component is dropped if there is only one series, or if none has a neighbour.
    """
    family = limits.choice("family", arguments["family"], FAMILIES)
    form, links = read_zero_form(arguments["zero_inflation"]), _links(arguments, series)
    sizes = sizes_of(arguments["population"], series, table.y)
    plans = _plans(arguments, table, form)
    if len(table.series) == 1:
        plans.pop(SPREAD, None)
    if SPREAD in plans and links is not None and not links.sources.size:
        warn(
            "No series has a neighbour, so the model has no spread. Check neighbours, and the "
            "units of any reach.",
            DataWarning,
        )
        del plans[SPREAD]
    holidays = _holiday_effects(arguments["holidays"], table, sizes)
    terms = [
        term
        for part, plan in plans.items()
        for term in terms_of(part, plan, table, sizes, holidays is not None)
    ]
    offset_parts = [part for part, plan in plans.items() if plan.population == "offset"]
    robust = limits.choice("robust", arguments["robust"], ("auto", True, False))
    if robust == "auto":  # Other families and zero forms make their own claims about far counts.
        robust = arguments["priors"] and family == "nbinom" and form is None
    return CoupledDesign(
        terms=tuple(terms),
        offset_parts=tuple(offset_parts),
        sizes=sizes,
        links=links,
        family=family,
        zero_form=form,
        schema=table.schema,
        holidays=holidays,
        smoothers=TotalSmoothers.of(table.y, table.rows_per_week),
        usual_exposure=1.0 if table.exposure_term is None else table.usual_exposure(),
        robust=bool(robust),
    )
