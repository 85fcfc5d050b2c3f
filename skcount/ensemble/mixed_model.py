"""The fitted state of an ensemble. It asks its members, and only mixes their answers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.conditional import Conditional
from .._core.ensemble import mixed_forecast
from .._core.fitted_model import FittedModel, SeriesForecast
from .._core.mixed_forecast import common_rows, mixed_rows
from .._core.randomness import Randomness
from .._data.counts import first_labels
from .._data.roles import Marks
from .._estimator import CountModel, fitted_model
from .._pipelines import distribution_at, marks_of, unwrap, unwrap_for_rows
from .._typing import Counts, Covariates, Seed
from ..distribution import CountDistribution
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
    """Stands in for a ``FittedModel``, whose methods of the same names describe these.

    Results cover the rows that all members predict.
    """

    members: Sequence[Any]  # fitted estimators, or pipelines that end in them
    weights: Floats
    randomness: Randomness

    @property
    def _models(self) -> list[FittedModel]:
        return [fitted_model(unwrap(member, ends=CountModel)[0]) for member in self.members]

    def _with_covariates(self, X: Any, y: Any) -> Iterator[tuple[FittedModel, Any]]:
        """Each member's fitted state, and the covariates of y's rows as it sees them."""
        for member in self.members:
            model, seen = unwrap_for_rows(member, X, y)
            yield fitted_model(model), seen

    @property
    def is_lone(self) -> bool:
        return self._models[0].is_lone

    @property
    def series(self) -> dict[Any, Any]:
        """The series, as the first member knows them."""
        return self._models[0].series

    def marks(self, X: pd.DataFrame | None, labels: pd.Index) -> Marks:
        """Which rows any member takes for censored, and which for closed."""
        of_members = [marks_of(member, X, labels) for member in self.members]
        return Marks(*np.any(of_members, axis=0))

    def conditional(
        self, X: Covariates | None, y: Counts | None, horizon: int = 1, n_paths: int | None = None
    ) -> Conditional:
        members = self._with_covariates(X, y)
        parts = [model.conditional(seen, y, horizon, n_paths) for model, seen in members]
        return Conditional.mixed(parts, self.weights)

    def held_out(self, X: Covariates | None, y: Counts | None) -> Conditional:
        parts = [model.held_out(seen, y) for model, seen in self._with_covariates(X, y)]
        return Conditional.mixed(parts, self.weights)

    def latest(self, n_rows: int) -> Conditional:
        return Conditional.mixed([model.latest(n_rows) for model in self._models], self.weights)

    def means(self, X: Covariates) -> Any:
        pairs = zip(self.weights, self._with_covariates(X, None), strict=True)
        return sum(weight * model.means(seen) for weight, (model, seen) in pairs)

    def distribution_at(self, horizon: np.ndarray | pd.Index, X: Any) -> CountDistribution:
        parts = [distribution_at(member, horizon, X) for member in self.members]
        check_common_rows(parts)
        return mixed_rows(parts, common_rows(parts), self.weights)

    def typical_paths(self, h: int, n_paths: int) -> list[Floats]:
        """The typical paths of the member with the most weight."""
        return self._models[np.argmax(self.weights)].typical_paths(h, n_paths)

    def _mixed_series(
        self, by_member: Sequence[Iterator[SeriesForecast]]
    ) -> Iterator[SeriesForecast]:
        """Mix the members' forecasts, series by series. One that some member lacks is left out."""
        # The first member's forecasts are taken one at a time, which saves memory.
        first, *others = by_member
        by_key = [{series.key: series for series in member} for member in others]
        rng = np.random.default_rng(self.randomness.seed())
        for series in first:
            if all(series.key in member for member in by_key):
                of_members = [series, *(member[series.key] for member in by_key)]
                parts = [of_member.forecast for of_member in of_members]
                counts = np.maximum.reduce([of_member.counts for of_member in of_members])  # or NaN
                n_paths = min(part.paths.shape[1] for part in parts)
                given = [lambda _, part=part: part for part in parts]
                forecast = mixed_forecast(given, self.weights, n_paths, rng)
                yield SeriesForecast(series.key, counts, forecast)

    def forecasts_of(
        self, X: Any, y: Counts, n_paths: int | None, seed: Seed
    ) -> Iterator[SeriesForecast]:
        members = self._with_covariates(X, y)
        by_member = [model.forecasts_of(seen, y, n_paths, seed) for model, seen in members]
        return self._mixed_series(by_member)

    def replays(self, n_rows: int, back: int, n_paths: int, seed: Seed) -> Iterator[SeriesForecast]:
        by_member = [model.replays(n_rows, back, n_paths, seed) for model in self._models]
        return self._mixed_series(by_member)
