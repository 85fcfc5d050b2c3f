"""The arguments that describe a coupled model's parts and weights, and their checks."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import BaseEstimator

from .. import _limits as limits
from .._model.coupled.design import POOLINGS, PartPlan
from .._model.coupled.neighbours import WeightPlan
from .._typing import Labels


class Part(BaseEstimator):
    """The terms in the log of the endemic part, or in that of another part's multiple.

    ``Part()`` has one intercept for all series, as hhh4's ``~ 1`` does.

    Parameters
    ----------
    harmonics : int or dict, default 0
        Pairs of a sine and a cosine for each period, as far as it has room for them. A dict gives
        each series a number of its own.
    trend : bool, default False
        Whether there is a slope in the row's number, which is 0 at the first row.
    columns : label or sequence of labels, optional
        The columns of X that act on this part.
    population : {"offset", "power"}, optional
        Whether the part is proportional to the series' share of the population, or to an estimated
        power of that.
    growth : bool, default False
        Whether it has a power of the latest growth of all series' total, which lets a wave gather
        or lose pace.
    intercept, seasons, effects : {"shared", "shrunk", "own"}, default "shared"
        Whether all series have the same coefficients, each has its own, or each departs from the
        shared ones by a spread that is learnt. ``effects`` covers the trend and the columns.

    Examples
    --------
    >>> Part(harmonics=1, population="offset", intercept="shrunk")
    Part(harmonics=1, intercept='shrunk', population='offset')
    """

    def __init__(
        self,
        harmonics: int | Mapping[Any, int] = 0,
        *,
        trend: bool = False,
        columns: Labels | None = None,
        population: str | None = None,
        growth: bool = False,
        intercept: str = "shared",
        seasons: str = "shared",
        effects: str = "shared",
    ) -> None:
        self.harmonics = harmonics
        self.trend = trend
        self.columns = columns
        self.population = population
        self.growth = growth
        self.intercept = intercept
        self.seasons = seasons
        self.effects = effects


class Weights(BaseEstimator):
    """How ``neighbours`` becomes the weight of each source for each receiver.

    Parameters
    ----------
    kind : {"borders", "adjacent", "distance", "given"}, default "borders"
        A power law in the number of borders between two series; the same weight for all that
        touch; a power law in the distances that ``neighbours`` holds, with 0 for no link; or its
        entries themselves, with a row for each source. Distances are in units of the shortest.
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
    own = weights if isinstance(weights, Weights) else Weights(weights)
    kind = limits.choice("weights", own.kind, ("borders", "adjacent", "distance", "given"))
    normalise = limits.choice("normalise", own.normalise, ("auto", True, False))
    plan = WeightPlan(
        kind=kind,
        reach=None if own.reach is None else limits.number("reach", own.reach, kind == "borders"),
        decay=read_held("decay", own.decay, 0.0, 30.0),
        normalise=kind != "given" if normalise == "auto" else bool(normalise),
        include_self=limits.flag("include_self", own.include_self),
    )
    has_power_law = plan.reach is not None or plan.decay is not None or plan.include_self
    if has_power_law and kind in ("adjacent", "given"):
        raise ValueError(
            f"Weights of the kind {kind!r} have no reach, decay or include_self. Leave those out, "
            "or choose 'borders' or 'distance'."
        )
    return plan


def read_part(name: str, part: Any, periods: tuple[float, ...]) -> PartPlan:
    if not isinstance(part, Part):
        raise ValueError(f"{name} is {part!r}. Give 'auto' or a skcount.coupled.Part.")
    by_series, most = None, part.harmonics
    if isinstance(most, Mapping):
        by_series = {key: limits.whole("harmonics", own, 0) for key, own in most.items()}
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
        intercept=limits.choice("intercept", part.intercept, POOLINGS),
        seasons=limits.choice("seasons", part.seasons, POOLINGS),
        effects=limits.choice("effects", part.effects, POOLINGS),
    )
