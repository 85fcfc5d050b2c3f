"""What the series of a panel share: calendar, covariates and priors. One series is a pool too."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.workers import Run, batches_of, in_turn, ranges
from .._data.axis import Axis
from .._data.covariates import Schema
from .._data.data import fields_of
from .._data.placing import FAR_OUT, CovariateRange, Record, record_of
from .._data.roles import Block
from .._data.saved_axis import plain_axis, restore_axis
from .._data.seasons import calendar_periods
from ..kernels.records import Floats
from .empirical_bayes import learn, rough_effects
from .estimation import Fits, fit_stack
from .priors import Changes, Hyperprior, Prior, PriorTerm, Structure, hyperprior_of
from .process import Stack
from .seasonal_indices import ProfilePrior, Season, flat_prior, seasons_for, sweeps_for

#: The categories of each column that has them, by the column's name as text.
Categories = Mapping[str, tuple[str, ...]]


#: A covariate's usual change is its standard deviation, or this share of its range if that is
#: more, as for a rare holiday.
_SHARE_OF_RANGE = 0.25


#: Shared profiles are learnt from at most about this many rows, and the priors, which cost far
#: more, from the second number. Beyond those, the panel's own shocks limit what more rows tell.
_ROWS_FOR_PROFILES, _ROWS_FOR_PRIORS = 2_000_000, 24_000
#: But either takes at least this many series, to see how they differ.
_FEWEST_SERIES = 40


def categories_of(schemas: Sequence[Schema]) -> dict[str, tuple[str, ...]]:
    """All that any of the schemas has. The baseline is that of a schema with the most of them."""
    found: dict[str, set[tuple[str, ...]]] = {}
    for schema in dict.fromkeys(schemas):
        for i in schema.used:
            if (levels := schema.levels[i]) is not None:
                found.setdefault(str(schema.columns[i]), set()).add(levels)
    categories = {}
    for name, own in sorted(found.items()):
        ranked = sorted(own, key=lambda levels: (-len(levels), levels))
        categories[name] = tuple(dict.fromkeys(level for levels in ranked for level in levels))
    return categories


def with_categories(record: Record, categories: Categories) -> Record:
    """A record of training rows, with dummies for these categories and then any of its own."""
    schema, x = record.schema, record.training.x
    if not any(schema.levels):
        return record
    sources = np.array([source for source, _ in schema.terms()], dtype=np.int64)
    all_levels, columns = list(schema.levels), [np.empty((len(x), 0))]
    for i in schema.used:
        values, own = x[:, sources == i], schema.levels[i]
        if own is not None:
            levels = tuple(dict.fromkeys([*categories.get(str(schema.columns[i]), ()), *own]))
            codes = (values @ np.arange(1, len(own))).astype(np.int64)
            recoded = np.array([levels.index(level) for level in own])[codes]
            values = (recoded[:, None] == np.arange(1, len(levels))).astype(float)
            all_levels[i] = levels
        columns.append(values)
    training = record.training._replace(x=np.column_stack(columns))
    schema = schema._replace(levels=tuple(all_levels))
    return record_of(record.axis, schema, record.roles.columns, record.name, training)


class PlacedSeries(NamedTuple):
    """A record, and its place among others."""

    record: Record
    start: int  # the position of its first row on the frame's axis
    skip: int

    @property
    def covariates(self) -> list[str]:
        return [self.record.roles.names[j] for j in self.record.roles.mean]

    def alone(self) -> Stack:
        """Its training rows, for work that needs no seasons."""
        frame = frame_of([self], self.record.axis, ())
        return frame.stack([self], [self.record.training])

    def centred(self, block: Block) -> Floats:
        """Its covariates less their training means, as (rows, covariates)."""
        terms = self.record.roles.mean
        return block.x[:, terms] - self.record.means[terms]


class PanelFrame(NamedTuple):
    """The calendar and the covariates that some series have in common."""

    axis: Axis
    end: int  # the position after the last training row
    seasons: tuple[Season, ...]
    covariates: tuple[str, ...]
    limits: Floats  # each covariate's lowest and highest centred value, and its usual change
    categories: Categories
    legacy: bool = False  # whether it was saved in format 4 or before, whose rules it keeps

    def terms(self) -> list[PriorTerm]:
        scales = np.where(self.limits[2] > 0.0, self.limits[2], np.inf).tolist()
        terms = [
            PriorTerm(f"x_{name}", scale)
            for name, scale in zip(self.covariates, scales, strict=True)
        ]
        return terms + [PriorTerm(season.name) for season in self.seasons]

    def stack(self, series: Sequence[PlacedSeries], blocks: Sequence[Block]) -> Stack:
        """Some rows of each series. A covariate that a series lacks stays at its mean."""
        sizes = np.array([block.y.size for block in blocks], dtype=np.int64)
        offsets = np.append(0, np.cumsum(sizes))
        y = np.concatenate([block.y for block in blocks])
        closed, exposure = np.zeros(y.size, dtype=bool), np.ones(y.size)
        x = np.zeros((len(self.covariates), y.size))
        for own, block, at in zip(series, blocks, offsets.tolist(), strict=False):
            if block.x.size:
                part = slice(at, at + block.y.size)
                roles = own.record.roles
                x[self._places(own), part] = own.centred(block).T
                if roles.exposure is not None:
                    y[part] = roles.open_counts(block)
                    exposure[part] = roles.relative_exposure(block, own.record.means)
                    closed[part] = block.x[:, roles.exposure] == 0.0
            if own.skip > block.start:
                y[at : at + min(own.skip - block.start, block.y.size)] = np.nan
        if x.size:
            low, high, _ = self.limits[:, :, None]
            np.clip(x, low - FAR_OUT * (high - low), high + FAR_OUT * (high - low), out=x)

        first = np.array(
            [own.start + block.start for own, block in zip(series, blocks, strict=True)]
        )
        positions = ranges(first, first + sizes)
        seasons = np.empty((len(self.seasons), y.size), dtype=np.int64)
        if seasons.size:
            earliest, latest = int(positions.min()), int(positions.max())
            for j, season in enumerate(self.seasons):
                seasons[j] = season.of_rows(self.axis, earliest, latest + 1 - earliest)[
                    positions - earliest
                ]
        ages = np.abs(self.end - 1 - positions)
        return Stack(offsets, y, closed, exposure, x, seasons, ages, self.legacy)

    def _places(self, series: PlacedSeries) -> list[int]:
        unknown = [name for name in series.covariates if name not in self.covariates]
        if unknown:
            raise ValueError(
                f"The panel was fitted without the covariate {unknown[0]!r}. Drop it, or fit again."
            )
        return [self.covariates.index(name) for name in series.covariates]

    def covariate_range(self, record: Record) -> CovariateRange:
        """That of all the series, around this one's means. Effects are capped far outside it."""
        ends, terms = np.zeros((2, record.means.size)), record.roles.mean
        places = self._places(PlacedSeries(record, 0, 0))
        ends[:, terms] = record.means[terms] + self.limits[:2, places]
        return CovariateRange(ends, is_capped=True)


def frame_of(series: Sequence[PlacedSeries], axis: Axis, seasons: tuple[Season, ...]) -> PanelFrame:
    end = max(placed.start + placed.record.training.stop for placed in series)
    categories = categories_of([placed.record.schema for placed in series])
    return PanelFrame(axis, end, seasons, *_covariate_limits(series), categories)


def _covariate_limits(series: Sequence[PlacedSeries]) -> tuple[tuple[str, ...], Floats]:
    """The names of all the series' covariates, and the ``limits`` of a frame."""
    sums: dict[str, Floats] = {}  # the lowest and highest value, the sum of squares, and the rows
    for own in series:
        if not own.record.roles.mean:
            continue
        for name, values in zip(own.covariates, own.centred(own.record.training).T, strict=True):
            low, high, squares, n = sums.get(name, np.zeros(4))
            if np.ptp(values):  # A constant is not quite zero once it is centred.
                low, high = min(low, values.min()), max(high, values.max())
                squares, n = squares + np.square(values).sum(), n + values.size
            sums[name] = np.array([low, high, squares, n])
    low, high, squares, n = np.reshape(list(sums.values()), (-1, 4)).T
    usual = np.maximum(np.sqrt(squares / np.maximum(n, 1.0)), _SHARE_OF_RANGE * (high - low))
    return tuple(sums), np.array([low, high, usual])


class Plan(NamedTuple):
    """The component models that are wanted."""

    structures: tuple[Structure, ...]  # the richest first
    periods: tuple[float, ...] | None  # None for those of the calendar
    fixed: Mapping[str, float]


class Pool(NamedTuple):
    frame: PanelFrame
    seasons: ProfilePrior
    priors: tuple[Prior, ...]
    weights: Floats  # of their models
    shares: dict[str, float]  # of the series that each kind of model suits; empty for a lone one

    @property
    def sweeps(self) -> int:
        return sweeps_for(self.seasons, alone=not self.shares, legacy=self.frame.legacy)

    def training(self, series: Sequence[PlacedSeries]) -> Stack:
        return self.frame.stack(series, [placed.record.training for placed in series])

    def fit(self, stack: Stack) -> Fits:
        return fit_stack(stack, self.seasons, self.priors, self.sweeps)

    def only(self, model: int) -> "Pool":
        return self._replace(priors=(self.priors[model],), weights=np.ones(1))


def _fingerprint(series: PlacedSeries) -> tuple[int, int, int, int]:
    """A key that sorts series into an order that is as good as random, and theirs alone."""
    block = series.record.training
    counts = np.fmax(block.y, -1.0).tobytes()  # NaNs differ in their bits.
    covariates = zlib.crc32(block.x.tobytes())
    return zlib.crc32(counts), zlib.adler32(counts), covariates, series.start


def _sample(series: Sequence[PlacedSeries], n_rows: int) -> Sequence[PlacedSeries]:
    total = sum(placed.record.training.stop for placed in series)
    size = max(len(series) * n_rows // max(total, 1), _FEWEST_SERIES)
    if size >= len(series):
        return series
    return [series[i * len(series) // size] for i in range(size)]


def _stacks(frame: PanelFrame, series: Sequence[PlacedSeries]) -> list[Stack]:
    blocks = [placed.record.training for placed in series]
    parts = batches_of([block.y.size for block in blocks])
    return [frame.stack(series[part], blocks[part]) for part in parts]


def _levels(stack: Stack) -> Floats:
    """Each series' mean, with half a count more so that none is zero."""
    observed = ~np.isnan(stack.y)
    counts = stack.sums(np.where(observed, stack.y, 0.0))
    return (counts + 0.5) / np.maximum(stack.sums(observed * stack.exposure), 1.0)


def learn_pool(series: Sequence[PlacedSeries], axis: Axis, plan: Plan, run: Run = in_turn) -> Pool:
    """What some series on a common axis share. It does not depend on their order."""
    series = sorted(series, key=_fingerprint)
    end = max(placed.start + placed.record.training.stop for placed in series)
    span = end - min(placed.start + placed.skip for placed in series)
    periods = calendar_periods(axis) if plan.periods is None else plan.periods
    frame = frame_of(series, axis, seasons_for(axis, periods, span))
    few = _stacks(frame, _sample(series, _ROWS_FOR_PRIORS))
    levels = np.concatenate([_levels(stack) for stack in few])

    def hyperprior(
        structure: Structure, frame: PanelFrame, fixed: Mapping[str, float]
    ) -> Hyperprior:
        return hyperprior_of(structure, frame.terms(), levels, fixed)

    hyperpriors = [hyperprior(structure, frame, plan.fixed) for structure in plan.structures]
    effects = np.zeros(len(frame.covariates))
    if frame.covariates and frame.seasons:
        fixed = {name: own for name, own in plan.fixed.items() if not name.startswith("profile_")}
        plain = hyperprior(plan.structures[0], frame._replace(seasons=()), fixed)
        effects = rough_effects(few, plain, run)
    seasons = flat_prior([season.cycle for season in frame.seasons], effects)
    if len(series) == 1:
        priors = tuple(hyperprior.alone() for hyperprior in hyperpriors)
        return Pool(frame, seasons, priors, np.full(len(priors), 1.0 / len(priors)), {})
    many = _stacks(frame, _sample(series, _ROWS_FOR_PROFILES)) if frame.seasons else []
    return Pool(frame, *learn(many, few, seasons, hyperpriors, run))


# The keys of the saved format.
_STRUCTURE = ("memories", "trend", "family", "zeros", "longest_run", "changes")
_PRIOR = ("names", "positions", "mean", "variance", "degrees")


def plain_pool(pool: Pool) -> dict[str, Any]:
    frame = pool.frame
    return {
        "axis": plain_axis(frame.axis),
        "end": frame.end,
        "seasons": [fields_of(season, ("period", "kind")) for season in frame.seasons],
        "covariates": frame.covariates,
        "limits": frame.limits,
        "categories": frame.categories,
        "legacy": frame.legacy,
        "shared": list(pool.seasons.shared),
        "shapes": list(pool.seasons.shapes),
        "effects": pool.seasons.effects,
        "priors": [
            fields_of(prior, _PRIOR)
            | {"structure": fields_of(prior.structure, _STRUCTURE)}
            | {"changes": fields_of(prior.changes, ("odds", "hazard", "growth"))}
            for prior in pool.priors
        ],
        "weights": pool.weights,
        "shares": pool.shares,
    }


def restore_pool(plain: dict[str, Any]) -> Pool:
    seasons = tuple(Season(**own) for own in plain["seasons"])
    axis = restore_axis(plain["axis"])
    covariates = tuple(plain["covariates"]), plain["limits"], plain["categories"]
    frame = PanelFrame(axis, plain["end"], seasons, *covariates, plain["legacy"])
    cycles = tuple(season.cycle for season in seasons)
    profiles = ProfilePrior(
        cycles, tuple(plain["shared"]), tuple(plain["shapes"]), plain["effects"]
    )
    priors = tuple(
        Prior(
            Structure(**own["structure"]),
            tuple(own["names"]),
            np.array(own["positions"], dtype=np.int64),
            np.array(own["mean"], dtype=float),
            np.array(own["variance"], dtype=float),
            Changes(**own["changes"]),
            own["degrees"],
        )
        for own in plain["priors"]
    )
    return Pool(frame, profiles, priors, plain["weights"], plain["shares"])
