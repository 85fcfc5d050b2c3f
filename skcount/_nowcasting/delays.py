"""The share of each count that is reported so far: a chain ladder, pooled and weighted by age.

Take a count as it stands at some age. The share of it that came in the latest round is the
reverse-time hazard of Lawless (1994), which is called a *rise* here. A downward correction, as a
share of the same count, is a *fall*. Then ::

    reported share at age a = product over the later ages of (1 - rise + fall).

Each hazard is a pooled one for its age, times factors for the weekday, the series and the latest
rounds, which are shrunk towards 1. The shares are then corrected for rounds in which reports were
held back.

A *cell* is one count's change in one round. Arrays of changes and hazards have no entry for age 0.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Floats, Ints
from .pooling import delay_kernel, shrunken_ratio
from .report_dates import RoundEffects, Rounds, round_effects
from .triangle import Triangle


class _Factor(NamedTuple):
    """A factor on the hazards: what it varies by, how far back it looks, and how it is shrunk."""

    by_series: bool
    by_weekday: bool
    half_life: float  # in weeks, or in rows if those are longer
    width: float  # of the kernel over ages
    prior: float  # its weight, in cells that each hold as much as a large count can tell


#: Half-lives, in weeks. The pattern of delays needs months to learn, and the pace changes from week
#: to week.
_LONG, _SHORT = 10.0, 1.0
#: Widths of kernels, on the scale of log ages. They span ages within a factor of about two, and a
#: single age.
_SMOOTH, _EXACT = 0.6, 0.01
#: The factors in the order in which they are learnt, each from what the earlier ones leave. Those
#: with the fewest cells behind them are shrunk most.
_FACTORS = [
    _Factor(by_series=False, by_weekday=True, half_life=_LONG, width=_SMOOTH, prior=0.1),
    _Factor(by_series=False, by_weekday=True, half_life=_LONG, width=_EXACT, prior=1.0),
    _Factor(by_series=True, by_weekday=False, half_life=_LONG, width=_SMOOTH, prior=1.0),
    _Factor(by_series=True, by_weekday=True, half_life=_LONG, width=_SMOOTH, prior=3.0),
    _Factor(by_series=False, by_weekday=False, half_life=_SHORT, width=_SMOOTH, prior=1.0),
    _Factor(by_series=True, by_weekday=False, half_life=_SHORT, width=_SMOOTH, prior=3.0),
]
#: However many cases a cell has, it tells no more than a Poisson count of this mean, since cases
#: come in batches. That is a variation of about 30%.
_CELL_CASES = 10.0
#: Rounds that are older than this many long half-lives are left out. Their weights are below 1/64.
_HALF_LIVES = 6
#: A fall is a share of the count that is left, so this lets a count shrink to no less than half in
#: a round.
_LARGEST_FALL = 1.0
#: Rounds are set against hazards from earlier rounds. To save time, those are learnt anew only
#: after so many, a week of daily rounds. They are first learnt after twice as many.
_RELEARNT = 7
#: So many of the last rounds are searched for held-back reports, and have their nowcasts replayed.
#: That is five months of days, which hold several slow swings.
REPLAYS = 150
#: Keeps divisions finite. A share or variance below it counts as none. Only its order of magnitude
#: matters.
LEAST = 1e-9


class Progress(NamedTuple):
    """How far the reporting of some counts has come. Each is (series, rows)."""

    reported: Floats  # 0 where nothing is published yet
    shares: Floats  # of the final count; above 1 if downward corrections prevail
    falls: Floats  # the share of the final count that corrections are still to take away
    relative_variances: Floats  # of the shares, over their squares, that thin rounds cause

    @property
    def unsettled(self) -> Floats:
        """The share of the final count that is still to come or to go."""
        return np.maximum(1.0 - self.shares + 2.0 * self.falls, 0.0)

    @property
    def binomial_variances(self) -> Floats:
        """The chain ladder's variance over the final count, if cases are reported independently."""
        return self.unsettled / np.maximum(self.shares, LEAST)

    def chain_ladder(self, least_share: float = LEAST) -> Floats:
        """The final counts that the shares imply; NaN where a share is below ``least_share``."""
        return self.reported / np.where(self.shares >= least_share, self.shares, np.nan)


class Delays:
    """The triangle's changes, from which the hazards at any round follow.

    ``_changes`` and ``_standing`` are (series, rounds, ages from 1). They hold what a round added
    to the count of each age, and that count afterwards. Both are 0 unless ``_is_seen``, which needs
    this round and the one before to have been published.
    """

    def __init__(self, triangle: Triangle) -> None:
        self.triangle = triangle
        n_series, n_rows, n_ages = triangle.standing.shape
        self._changes, self._standing = np.zeros((2, n_series, n_rows, n_ages - 1))
        self._is_seen = np.zeros(self._changes.shape, dtype=bool)
        usable = triangle.published[:, 1:] & triangle.published[:, :-1]
        for age in range(1, min(n_ages, n_rows)):
            before, now = np.moveaxis(triangle.standing[:, :-age, age - 1 : age + 1], 2, 0)
            is_seen = usable[:, age - 1 :] & triangle.is_timed[:, :-age] & ~np.isnan(now - before)
            self._changes[:, age:, age - 1] = np.where(is_seen, now - before, 0.0)
            self._standing[:, age:, age - 1] = np.where(is_seen, now, 0.0)
            self._is_seen[:, age:, age - 1] = is_seen
        self.effects = self._round_effects()
        # A thin round, and the one that catches up, say nothing of the usual delays.
        thin = self.effects.thin_chances
        is_usual = 1.0 - np.maximum(thin, np.pad(thin[:, :-1], ((0, 0), (1, 0))))[:, :, None]
        self._changes, self._standing = self._changes * is_usual, self._standing * is_usual

    def _round_effects(self) -> RoundEffects:
        """The effects of all rounds. Those that are too early or too old to examine have none."""
        triangle = self.triangle
        effects = RoundEffects.none(triangle.standing.shape)
        begun = int(np.argmax(triangle.published.any(axis=0)))
        first = max(begun + 2 * _RELEARNT, triangle.n_rows - REPLAYS - triangle.n_ages)
        if first < triangle.n_rows:
            for values, judged in zip(effects, round_effects(self._rounds(first)), strict=True):
                values[:, first:] = judged
        return effects

    def _rounds(self, first: int) -> Rounds:
        """The rounds from ``first`` on, with the shares that the hazards of earlier rounds imply.

        A round has no part in the hazards that it is set against, or a thin one would look more
        usual than it is.
        """
        triangle, week = self.triangle, self.triangle.week
        ages, later = np.arange(triangle.n_ages), np.arange(1, triangle.n_ages)
        shape = len(triangle.standing), triangle.n_rows - first, triangle.n_ages
        usual_before, usual_after = np.zeros((2, *shape))
        for at in range(shape[1]):
            if not (rounds_since := at % _RELEARNT):
                changes = self._latest(self._changes, first + at - 1)
                standing = self._latest(self._standing, first + at - 1)
                rises = np.minimum(self._hazards(np.maximum(changes, 0.0), standing), 1.0)
            # Without weekdays, the shares change only when the hazards do.
            if at < week or rounds_since < week:
                weekdays = (ages[:, None] - later - rounds_since - 1) % week
                kept = 1.0 - rises[:, weekdays, later - 1]
                after = np.where(later > ages[:, None], kept, 1.0).prod(axis=2)
                before = after[:, 1:] * kept[:, later, later - 1]
            usual_after[:, at], usual_before[:, at, 1:] = after, before

        firsts = triangle.standing[:, first:, :1]
        is_published = triangle.published[:, first:] & triangle.published[:, first - 1 : -1]
        before_first = np.where(is_published[:, :, None], 0.0 * firsts, np.nan)
        before = np.where(self._is_seen, self._standing - self._changes, np.nan)[:, first:]
        added = np.concatenate([np.nan_to_num(firsts), self._changes[:, first:]], axis=2)
        return Rounds(
            before=np.concatenate([before_first, before], axis=2),
            added=np.maximum(added, 0.0),
            usual_before=usual_before,
            usual_after=usual_after,
        )

    @property
    def n_ages_seen(self) -> int:
        """The ages up to the last at which any count was seen to change, or not to."""
        return 2 + int(np.flatnonzero(self._standing.any(axis=(0, 1))).max(initial=-1))

    def _hazards(self, changes: Floats, standing: Floats) -> Floats:
        """Estimate the hazards, as (series, weekdays, ages from 1).

        ``changes`` and ``standing`` are as ``_latest`` gives them, and no change is negative.
        Weekday k is that of the round k before the latest.

        The pooled hazard of an age is a ratio of sums, whose weights fall with a round's distance
        from the latest. Each of ``_FACTORS`` then multiplies the hazards by a shrunken ratio of the
        observed changes to those that are expected so far.
        """
        n_series, n_weeks, week, n_ages = changes.shape
        weeks_ago = (np.arange(n_weeks * week) / week).reshape(1, n_weeks, week, 1)
        weights = 0.5 ** (weeks_ago / _LONG)
        pooled = (weights * changes).sum(axis=(0, 1, 2))
        pooled /= np.maximum((weights * standing).sum(axis=(0, 1, 2)), LEAST)
        # Each cell counts by its precision, so that no few large counts speak for all.
        precisions = 1.0 / (_CELL_CASES + pooled * standing)
        sums = {}
        for half_life in {factor.half_life for factor in _FACTORS}:
            weights = 0.5 ** (weeks_ago / half_life) * precisions
            sums[half_life] = (weights * changes).sum(axis=1), (weights * standing).sum(axis=1)
        hazards = np.tile(pooled, (n_series, week, 1))
        for factor in _FACTORS:
            if (factor.by_series and n_series == 1) or (factor.by_weekday and week == 1):
                continue
            is_apart = factor.by_series, factor.by_weekday
            axes = tuple(axis for axis in (0, 1) if not is_apart[axis])  # those that are pooled
            observed, at_risk = sums[factor.half_life]
            hazards *= shrunken_ratio(
                observed.sum(axis=axes, keepdims=True),
                (hazards * at_risk).sum(axis=axes, keepdims=True),
                factor.prior,
                delay_kernel(n_ages, factor.width),
            )
        return hazards

    def _latest(self, values: Floats, last: int) -> Floats:
        """The rounds up to ``last``, as (series, weeks, weekdays, ages), the latest first."""
        week = self.triangle.week
        latest = values[:, last::-1][:, : round(_HALF_LIVES * _LONG) * week]
        latest = np.pad(latest, ((0, 0), (0, -latest.shape[1] % week), (0, 0)))
        return latest.reshape(len(values), -1, week, values.shape[2])

    def progress(self, last: int, rows: Ints) -> Progress:
        """The progress of some rows at the round ``last``, by the reports up to then."""
        triangle = self.triangle
        changes, standing = self._latest(self._changes, last), self._latest(self._standing, last)
        rises = self._hazards(np.maximum(changes, 0.0), standing)
        falls = np.zeros(rises.shape)
        if (changes < 0.0).any():
            falls = np.minimum(self._hazards(np.maximum(-changes, 0.0), standing), _LARGEST_FALL)

        later = np.arange(1, triangle.n_ages)
        # As (rows, later ages): the weekday of the round in which each row reaches each age.
        weekdays = (last - rows[:, None] - later) % triangle.week
        rises, falls = (hazards[:, weekdays, later - 1] for hazards in (rises, falls))
        ages = triangle.ages(last, rows)
        is_pending = later > ages[:, :, None]
        kept = np.where(is_pending, np.maximum(1.0 - rises + falls, 0.0), 1.0)
        at_age = np.maximum(ages, 0)[:, :, None]
        reported = np.take_along_axis(triangle.standing[:, rows], at_age, axis=2)[:, :, 0]
        is_reported = (ages >= 0) & ~np.isnan(reported)
        is_open = is_reported & is_pending.any(axis=2) & (rows + ages <= last)
        cells = (
            np.arange(len(ages))[:, None],
            np.minimum(rows + at_age[:, :, 0], last),
            at_age[:, :, 0],
        )
        ratios = np.where(is_open, self.effects.ratios[cells], 1.0)
        return Progress(
            np.where(is_reported, reported, 0.0),
            np.where(is_reported, ratios * kept.prod(axis=2), 0.0),
            np.where(is_reported, (falls * is_pending).sum(axis=2), 0.0),
            np.where(is_open, self.effects.variances[cells], 0.0),
        )
