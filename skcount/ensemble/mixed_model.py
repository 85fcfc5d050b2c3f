"""The fitted state of an ensemble, which answers the tools' questions as a ``FittedModel`` does."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.ensemble import mixed_forecast
from .._core.fitted_model import Conditional, SeriesForecast
from .._core.mixed_forecast import common_rows, mixed_rows
from .._core.randomness import Randomness
from .._data.counts import first_labels
from .._estimator import CountModel, fitted_model
from .._pipelines import unwrap
from .._typing import Counts, Covariates, PerRow, Seed
from ..distribution import CountDistribution, labelled_dist
from ..exceptions import DataWarning, warn
from ..kernels.records import Floats


def check_common_rows(parts: Sequence[CountDistribution]) -> None:
    """Forecasts must be for the same times. A series that some member lacks is left out."""
    if all(part.index.equals(parts[0].index) for part in parts):
        return
    shared = parts[0].index[common_rows(parts)[0]]
    left_out = pd.Index([]).append([part.index.difference(shared, sort=False) for part in parts])
    series = list(dict.fromkeys(key[:-1] if len(key) > 2 else key[0] for key in left_out))
    if shared.empty or shared.droplevel(-1).isin(series).any():
        raise ValueError(
            f"The members forecast different times for {first_labels(series)}. Bring all series up "
            "to the same row, as update(absent='missing', through=last_time) does."
        )
    warn(
        f"{len(series)} series have no forecast from some member, and are left out: "
        f"{first_labels(series)}. See the members' status_.",
        DataWarning,
    )


@dataclass(frozen=True)
class MixedModel:
    """Results cover the rows that all members can predict."""

    members: Sequence[Any]  # fitted estimators, or pipelines that end in them
    weights: Floats
    randomness: Randomness
    all_or_none: bool = False

    def _each(self, X: Any = None) -> Iterator[tuple[Any, Any]]:
        """Each member's fitted state, and X as it sees it."""
        for member in self.members:
            model, seen = unwrap(member, X, CountModel)
            fitted = fitted_model(model)
            yield replace(fitted, all_or_none=True) if self.all_or_none else fitted, seen

    @property
    def _first(self) -> Any:
        return next(self._each())[0]

    @property
    def is_lone(self) -> bool:
        return bool(self._first.is_lone)

    @property
    def series(self) -> dict[Any, Any]:
        """As the first member knows them."""
        return dict(self._first.series)

    def _mixed(self, ask: Callable[[Any, Any], Conditional], X: Any = None) -> Conditional:
        counts, parts = zip(*(ask(model, seen) for model, seen in self._each(X)), strict=True)
        rows = common_rows(parts)
        return Conditional(counts[0][rows[0]], mixed_rows(parts, rows, self.weights))

    def conditional(
        self, X: Covariates | None, y: Counts | None, horizon: int = 1, n_paths: int | None = None
    ) -> Conditional:
        return self._mixed(lambda model, seen: model.conditional(seen, y, horizon, n_paths), X)

    def diagnosed(self, X: Covariates | None, y: Counts | None) -> Conditional:
        return self._mixed(lambda model, seen: model.diagnosed(seen, y), X)

    def latest(self, n_rows: int) -> Conditional:
        return self._mixed(lambda model, _: model.latest(n_rows))

    def log_score(self, X: Covariates | None, y: Counts | None, weights: PerRow | None) -> float:
        rows = self.conditional(X, y)
        return rows.average(labelled_dist(rows.distribution).dist.logpmf(rows.counts), y, weights)

    def means(self, X: Covariates) -> Any:
        pairs = zip(self.weights, self._each(X), strict=True)
        return sum(weight * model.means(seen) for weight, (model, seen) in pairs)

    def distribution_at(self, horizon: np.ndarray | pd.Index, X: Any) -> CountDistribution:
        parts = [model.distribution_at(horizon, seen) for model, seen in self._each(X)]
        check_common_rows(parts)
        return mixed_rows(parts, common_rows(parts), self.weights)

    def typical_paths(self, h: int, n_paths: int) -> list[Floats]:
        """Those of the member with the most weight."""
        model, _ = list(self._each())[np.argmax(self.weights)]
        return list(model.typical_paths(h, n_paths))

    def _mixed_series(self, each: Sequence[Iterator[SeriesForecast]]) -> Iterator[SeriesForecast]:
        first, *others = each
        by_key = [{own.key: own.forecast for own in member} for member in others]
        rng = np.random.default_rng(self.randomness.seed())
        for own in first:
            if all(own.key in member for member in by_key):
                parts = [own.forecast, *(member[own.key] for member in by_key)]
                n_paths = min(part.paths.shape[1] for part in parts)
                given = [lambda _, part=part: part for part in parts]
                yield own._replace(forecast=mixed_forecast(given, self.weights, n_paths, rng))

    def forecasts_of(
        self, X: Any, y: Counts, n_paths: int | None, seed: Seed
    ) -> Iterator[SeriesForecast]:
        each = [model.forecasts_of(seen, y, n_paths, seed) for model, seen in self._each(X)]
        return self._mixed_series(each)

    def replays(self, n_rows: int, back: int, n_paths: int, seed: Seed) -> Iterator[SeriesForecast]:
        each = [model.replays(n_rows, back, n_paths, seed) for model, _ in self._each()]
        return self._mixed_series(each)
