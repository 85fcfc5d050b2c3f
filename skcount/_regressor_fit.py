"""The ``Fit`` of a ``CountRegressor``: another library's means, with a count family around them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.base import clone

from ._core.dispersion import dist_around, fitted_dispersion, least_mean
from ._core.mixtures import EXPLODED, Distributions, Forecast, averaged_dist, stack
from ._core.protocols import Covariance, Estimates, SeriesFit
from ._core.randomness import Ahead
from ._data.data import Data, fields_of
from ._data.placing import FAR_OUT, Record, Rows
from ._data.roles import NO_ROWS, Block, Columns, join
from ._ingarch.parameters import Spec, layout_of
from ._ingarch.passes import NO_SEASONS, Inputs
from ._ingarch.process import Process
from .exceptions import TooFewCountsError
from .kernels.families import FAMILIES
from .kernels.records import Bools, Floats, Ints

#: The dispersion is fitted to held-out predictions, since a flexible regressor's training errors
#: are too small. They come from this many expanding windows, which together test the later half of
#: the rows. Each costs a fit, and five is scikit-learn's default number of folds.
_FOLDS = 5
#: The fewest rows of a fit: two to train the first window's regressor, and two for the dispersion.
_FEWEST_ROWS = 4
#: The regressor predicts about this many rows at a time, counting each path's. That bounds the size
#: of its table, while the cost of each call is shared among many rows.
_BATCH_ROWS = 200_000
#: The keys of the saved format.
_STATE = ("regressor", "lags", "family", "dispersion", "loglik", "n_obs")


class RegressorSettings(NamedTuple):
    """The checked arguments of a ``CountRegressor``."""

    regressor: Any
    lags: tuple[int, ...]
    family: str
    columns: Columns = Columns()


def _table(record: Record, lags: tuple[int, ...], x: Floats, lagged: Floats) -> pd.DataFrame:
    """What the regressor sees. A constant stands in for no columns, which it would refuse."""
    names = [*record.roles.names, *(f"lag_{lag}" for lag in lags)]
    if not names:
        return pd.DataFrame({"constant": np.ones(len(x))})
    return pd.DataFrame(np.column_stack([x, lagged]), columns=names)


def _lagged(y: Floats, lags: tuple[int, ...], rows: Ints, before: float = np.nan) -> Floats:
    """The lagged counts of some rows, as (rows, lags), with a value for those before the first."""
    positions = rows[:, None] - np.array(lags, dtype=np.int64)
    return np.where(positions >= 0, y[np.maximum(positions, 0)], before)


def _presample(record: Record) -> float:
    return float(np.nanmean(record.training.y))


def _complete_rows(y: Floats, lags: tuple[int, ...]) -> Bools:
    return ~np.isnan(y + _lagged(y, lags, np.arange(y.size)).sum(axis=1))


def _predicted(regressor: Any, table: pd.DataFrame, floor: float) -> Floats:
    means = np.asarray(regressor.predict(table), dtype=float).reshape(len(table))
    if not np.abs(means).max(initial=0.0) < EXPLODED:
        raise ValueError(
            f"The regressor predicts {np.abs(means).max():g}. Check the covariates and the counts "
            "for values far beyond those that it was fitted to."
        )
    return np.maximum(means, floor)


@dataclass(frozen=True, eq=False)
class RegressorFit(SeriesFit):
    """A fitted regressor, which predicts a row's mean from its covariates and lagged counts.

    It has no state, since a row's mean follows from the record's counts before it.
    """

    kind = "regressor"

    regressor: Any  # fitted
    lags: tuple[int, ...]
    family: str
    dispersion: float
    loglik: float
    n_obs: int

    @classmethod
    def fitted(cls, settings: RegressorSettings, record: Record) -> Self:
        """Fit a clone of the regressor to the rows whose count and lagged counts are observed.

        Any dispersion is fitted to held-out predictions. ``loglik`` is of the training rows, under
        the final regressor.
        """
        template, lags, family, _ = settings
        y, x = record.training.y, record.training.x
        rows = np.flatnonzero(_complete_rows(y, lags))
        if rows.size < _FEWEST_ROWS:
            raise TooFewCountsError(
                f"Of y's {y.size} sample(s), {rows.size} are observed with their lagged counts, "
                f"and a fit needs {_FEWEST_ROWS}. Pass a longer series, or use fewer lags."
            )
        table, counts = _table(record, lags, x[rows], _lagged(y, lags, rows)), y[rows]
        if table.columns.has_duplicates:
            repeated = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"X has a column {repeated!r}, which names a lag too. Rename it.")
        floor, dispersion = least_mean(y), 0.0
        if FAMILIES[family].dispersion_bounds is not None:
            # The first window must have a count above zero, or a Poisson loss has no optimum.
            first = min(max(rows.size // 2, int(np.argmax(counts > 0.0)) + 1), rows.size - 1)
            windows = np.array_split(np.arange(first, rows.size), min(_FOLDS, rows.size - first))
            held_out_means = []
            for window in windows:
                earlier = clone(template).fit(table[: window[0]], counts[: window[0]])
                held_out_means.append(_predicted(earlier, table.iloc[window], floor))
            dispersion = fitted_dispersion(counts[first:], np.concatenate(held_out_means), family)
        regressor = clone(template).fit(table, counts)
        dist = dist_around(_predicted(regressor, table, floor), family, dispersion)
        return cls(regressor, lags, family, dispersion, float(dist.logpmf(counts).sum()), rows.size)

    @property
    def title(self) -> str:
        return f"CountRegressor({type(self.regressor).__name__}), {self.family}"

    @property
    def method(self) -> str:
        return "held-out likelihood"

    @property
    def n_lags(self) -> int:
        return len(self.lags)

    @cached_property
    def _static(self) -> Process:
        """A model of the family with an intensity of 1, which an exposure scales to any mean."""
        layout = layout_of(Spec(self.family))
        return Process(layout, np.array([1.0, self.dispersion])[: layout.size])

    @property
    def domain(self) -> Floats:
        return self._static.layout.domain[:, 1:]

    def estimates(self) -> Estimates:
        """Its only parameter is any dispersion. The regressor's own are not counted."""
        names, params = self._static.layout.names[1:], self._static.params[None, 1:]
        return Estimates(names, params, self.loglik, self.n_obs, len(names), converged=True)

    def likelihood_rows(self, record: Record) -> Bools:
        return _complete_rows(record.training.y, self.lags)

    def _refuse_inference(self) -> NoReturn:
        raise ValueError(
            "A CountRegressor has no standard errors or bootstrap, and so no effects or "
            "counterfactual, since its regressor is not fitted by a likelihood that skcount knows. "
            "See regressor_, or fit an INGARCH."
        )

    def covariance_kind(self, kind: str | None) -> str:
        self._refuse_inference()

    def covariance(self, record: Record, kind: str) -> Covariance:
        self._refuse_inference()

    def remarks(self, record: Record) -> tuple[str, list[str]]:
        self._refuse_inference()

    def refit(self, record: Record) -> NoReturn:
        self._refuse_inference()

    def at_estimates_of(self, refits: Sequence[Any], record: Record) -> NoReturn:
        self._refuse_inference()

    def at_draws(self, record: Record, draws: Sequence[Floats]) -> NoReturn:
        self._refuse_inference()

    def log_factors(self, data: Data, rows: Sequence[Rows]) -> NoReturn:
        raise ValueError(
            "A CountRegressor's mean comes whole from its regressor, so decompose cannot split it. "
            "Use sklearn.inspection on regressor_, or fit an INGARCH."
        )

    def advanced(self, data: Data, new: Sequence[Block]) -> Self:
        return self

    def refiltered(self, data: Data) -> Self:
        return self

    def _means(self, record: Record, x: Floats, lagged: Floats) -> Floats:
        table = _table(record, self.lags, x, lagged)
        return _predicted(self.regressor, table, least_mean(record.training.y))

    def _imputed(self, record: Record, known: Block, stop: int) -> Floats:
        """The counts, with each blank before ``stop`` replaced by its mean if there are lags."""
        y, before = known.y.copy(), _presample(record)
        blanks = np.flatnonzero(np.isnan(y[:stop])) if self.lags else np.empty(0, dtype=np.int64)
        while blanks.size:  # Each round takes those whose own lagged counts are there.
            lagged = _lagged(y, self.lags, blanks, before)
            is_ready = ~np.isnan(lagged.sum(axis=1))
            y[blanks[is_ready]] = self._means(record, known.x[blanks[is_ready]], lagged[is_ready])
            blanks = blanks[~is_ready]
        return y

    def _draw(self, means: Floats, rng: Generator) -> Floats:
        """A count from the family at each mean, which ``_static`` takes as its exposure."""
        nothing = np.empty((0, means.size))
        rows = Inputs(np.full(means.size, np.nan), nothing, means, nothing, 0, NO_SEASONS, NO_ROWS)
        state = self._static.initial_state(0.0)
        return self._static.simulate(rows, state, 1, rng, means.size)[:, 0]

    def _paths(
        self, record: Record, known: Block, origins: Ints, shape: tuple[int, int], rng: Generator
    ) -> tuple[Floats, Floats]:
        """Simulate forward from each origin, feeding the drawn counts back as lagged counts.

        ``known`` begins at the record's first row, and has the covariates of every simulated row.
        ``origins`` are the first simulated rows, in rising order, and ``shape`` is (steps, paths).
        Returns the counts and their means, each as (steps, origins, paths).
        """
        horizon, n_paths = shape
        y, before = self._imputed(record, known, origins[-1]), _presample(record)
        # Like a far covariate, a drawn count is capped, or a log link would explode on it.
        highest = (1.0 + FAR_OUT) * np.nanmax(record.between(0, record.size).y)
        counts, means = np.empty((2, horizon, origins.size, n_paths))
        for step in range(horizon):
            rows = origins + step
            drawn = [(at, step - lag) for at, lag in enumerate(self.lags) if lag <= step]
            width = n_paths if drawn else 1  # Until a drawn count is read, the paths agree.
            lagged = np.repeat(_lagged(y, self.lags, rows, before), width, axis=0)
            for at, earlier in drawn:
                lagged[:, at] = np.minimum(counts[earlier].ravel(), highest)
            x = np.repeat(known.x[rows], width, axis=0)
            means[step] = self._means(record, x, lagged).reshape(origins.size, width)
            counts[step] = self._draw(means[step].ravel(), rng).reshape(origins.size, n_paths)
        return counts, means

    def _averaged(self, means: Floats) -> Distributions:
        """For each row, the mixture over its paths' means."""
        return averaged_dist(self._static.family, False, means.copy(), np.zeros(len(means)))

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Distributions:
        record, placed = data.record, rows[0]
        known = join([record.between(0, record.size), placed.new])
        targets = np.arange(placed.start, placed.stop)
        if not self.lags or ahead.horizon <= self.lags[0]:  # All the lagged counts are known.
            y = self._imputed(record, known, placed.stop - 1)
            lagged = _lagged(y, self.lags, targets, _presample(record))
            means = self._means(record, known.x[targets], lagged) if targets.size else np.empty(0)
            return dist_around(means, self.family, self.dispersion)
        origins, rng, dists = targets - (ahead.horizon - 1), ahead.rng(), []
        batch_size = max(_BATCH_ROWS // ahead.n_paths, 1)
        for begin in range(0, origins.size, batch_size):
            shape = ahead.horizon, ahead.n_paths
            _, means = self._paths(record, known, origins[begin : begin + batch_size], shape, rng)
            dists.append(self._averaged(means[-1]))
        return stack(dists)

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        """Paths start after the last observed count, so blanks at the end widen them."""
        record, h = data.record, futures[0].y.size
        known = join([record.between(0, record.size), futures[0]])
        origin = np.flatnonzero(~np.isnan(known.y))[-1:] + 1
        shape = known.stop - int(origin[0]), n_paths
        counts, means = self._paths(record, known, origin, shape, rng)
        return Forecast(self._averaged(means[-h:, 0]), counts[-h:, 0])

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        fresh = Block.unobserved(0, blocks[0].x)
        origin = np.zeros(1, dtype=np.int64)
        return self._paths(data.record, fresh, origin, (fresh.stop, n_paths), rng)[0][:, 0]

    def to_state(self) -> dict[str, Any]:
        """It holds the regressor itself, so it can be pickled, but not saved as JSON."""
        return fields_of(self, _STATE)

    @classmethod
    def from_state(cls, state: dict[str, Any], data: Data) -> Self:
        return cls(**{key: state[key] for key in _STATE})
