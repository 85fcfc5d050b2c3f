"""One estimator, fitted to each of many series."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from .. import _limits as limits
from .._chain import model_in, snapshot
from .._compat.estimators import with_each_series_lags
from .._model.fitted import Conditional
from .._model.randomness import ONE_STEP, Ahead, Randomness, seed_of
from .._model.state import FORMAT, check_format
from .._model.summary import Summary
from .._typing import Counts, Covariates, Seed
from ..data.axis import Axis
from ..data.counts import label
from ..data.groups import series_index
from ..data.record import Block
from ..distribution import CountDistribution, CountForecast
from ..engine.process import Forecast
from ..kernels.records import Floats
from . import placing, tasks
from .base import ManySeries
from .crew import Crew
from .estimators import Estimators, estimators_of, groups_of
from .fitting import Fitted, check_new_keys, fit_new_series, fit_series, template_of
from .forecast import PanelForecast, PooledFuture
from .means import request_of
from .outcomes import NO_COUNT, Outcome, attempt, check, report, report_all, results_of, status_of
from .parts import SeriesInput, covariates_of, split, split_covariates
from .pieces import Joined, Piece, joined, piece_of
from .pooled import PooledSeries, restore_pooled
from .reading import Reader
from .summary import panel_summary

#: In a status, this text follows the reason of a failed update.
_BEFORE = " Status at fit: "
#: So many series show what is typical of a panel.
_SAMPLED_SERIES = 30


class Panel(ManySeries):
    """Fits a copy of an estimator to each of many series, and forecasts them together.

    One bad series never stops the rest: ``status_`` tells what happened to each, and a warning sums
    it up. Results depend neither on ``n_jobs`` nor on the order of the series.

    Parameters
    ----------
    estimator : estimator
        Any skcount estimator, or a pipeline or search that ends in one.
    share : "auto" or bool, default "auto"
        Whether the series learn together; each keeps its own level. For :class:`AutoINGARCH` and
        :class:`ComponentINGARCH`, the panel learns seasonal profiles, a prior for each series'
        parameters, and how often each kind of model suits a series. For another given model, the
        lag coefficients are the same in all series. "auto" shares for the first two only.
    n_jobs : int, optional
        The number of joblib workers. Any joblib backend works, Dask's included. Series that share
        a prior run on threads, unless a backend is set.
    progress : bool, default True
        Whether a run of more than two seconds shows a progress bar.

    Attributes
    ----------
    estimators_ : dict
        The fitted estimator of each series that did not fail. Where series share a prior, each is
        made when it is first asked for.
    shared_ : dict
        What the series share: the prior weight of each kind of model, or the lag coefficients.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> sales = pd.DataFrame({"bolt": [1, 3, 1, 3], "nut": [None, 4, 6, 5]})
    >>> Panel(INGARCH(0, 0)).fit(y=sales).forecast(1).mean().round(6).to_dict()
    {('bolt', 4): 2.0, ('nut', 4): 5.0}
    """

    def __init__(
        self,
        estimator: Any,
        *,
        share: bool | str = "auto",
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self.estimator = estimator
        self.share = share
        self.n_jobs = n_jobs
        self.progress = progress

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(self.__dict__)
        if "estimators_" in attributes:
            attributes["estimators_"], pooled = self._groups()
            attributes["_pooled"] = None if pooled is None else pooled.plain()
        return {"format": FORMAT, "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])
        if (plain := self.__dict__.pop("_pooled", None)) is not None:
            self._keep(dict(self.estimators_), restore_pooled(plain))

    def _groups(self) -> tuple[dict[Any, Any], PooledSeries | None]:
        """The series that have an estimator of their own, and any that are kept as arrays."""
        if "estimators_" not in self.__dict__:
            raise NotFittedError("This Panel is not fitted yet. Call fit first.")
        return groups_of(self.estimators_)

    def _keep(self, own: dict[Any, Any], pooled: PooledSeries | None) -> None:
        order = dict.fromkeys([*self._status, *own])
        self.estimators_: MutableMapping[Any, Any] = estimators_of(order, own, pooled)

    @property
    def _crew(self) -> Crew:
        return Crew(self.n_jobs, self.progress)

    def _results(
        self,
        verb: str,
        task: Callable[..., Any],
        items: Mapping[Any, tuple[Any, ...]],
        all_or_none: bool = False,
        others: Mapping[Any, Outcome] | None = None,
    ) -> dict[Any, Any]:
        """The results of the series on which a task worked, with a warning about the rest.

        The outcomes of ``others`` are checked and reported with theirs.
        """
        outcomes = self._crew.each(verb, task, items)
        everything = {**(others or {}), **outcomes}
        check(everything, verb, all_or_none)
        report_all(everything, f"could not be {verb}, and are left out")
        return results_of(outcomes)

    def _fit_all(self, X: Any, y: Any, all_or_none: bool) -> Self:
        template = template_of(self.estimator, self.share)
        parts = split(X, y, training=True)
        outcomes, pooled, shared = fit_series(template, self.share, parts.by_series, self._crew)
        check(outcomes, "fitted", all_or_none)
        self.shared_, self._names, self._name = shared, parts.names, parts.name
        self._status: dict[Any, str] = {}
        self._add(outcomes, {}, pooled)
        return self

    def _add(
        self, outcomes: Mapping[Any, Outcome], own: dict[Any, Any], pooled: PooledSeries | None
    ) -> None:
        """Keep the fits of some series beside the estimators of others, and report on them."""
        statuses = {key: status_of(outcome) for key, outcome in outcomes.items()}
        self._status = self._status | statuses
        fits = results_of(outcomes)
        self._keep(
            own | {key: fit.estimator for key, fit in fits.items() if fit.estimator is not None},
            pooled,
        )
        bad = {
            key: text for key, text in statuses.items() if text.startswith(("failed", "fallback"))
        }
        report(bad, "failed or fell back; see status_")

    @property
    def status_(self) -> pd.Series:
        """Each series' "ok", or "warning", "fallback", "failed" or "update failed" and why."""
        self._groups()
        index = series_index(self._status, self._names)
        return pd.Series(list(self._status.values()), index=index, name="status")

    @property
    def params_(self) -> pd.DataFrame:
        """A row of parameters for each series; NaN where its model lacks one, or it failed."""
        own, pooled = self._groups()
        params = {} if pooled is None else pooled.params()
        for key, estimator in own.items():
            leader = model_in(estimator).leader
            params[key] = dict(zip(leader.names, leader.params, strict=True))
        table = partial(_params_table, list(self._status), self._names)
        return with_each_series_lags(table, params, self.estimators_)

    @property
    def prior_(self) -> pd.DataFrame:
        """The learnt prior of the model with the most weight: each parameter's mean and sd."""
        pooled = self._groups()[1]
        if pooled is None:
            raise AttributeError("Only series that share component models have a prior_.")
        prior = pooled.models.pool.priors[0]
        columns = {"mean": prior.mean, "sd": np.sqrt(prior.variance)}
        return pd.DataFrame(columns).iloc[prior.positions].set_axis(list(prior.names))

    def _fitted_parts(self, parts: Mapping[Any, Any]) -> dict[Any, Any]:
        """The parts of the series that have a model, with a warning about those that failed."""
        fitted = {key: part for key, part in parts.items() if key in self.estimators_}
        if parts and not fitted:
            raise ValueError("All of these series failed in fit. See status_.")
        failed = {key: self._status[key] for key in parts if key not in fitted}
        report(failed, "failed in fit, so their rows are left out until you fit again")
        return fitted

    def _joined(
        self, rows: Mapping[Any, tasks.Rows], others: list[Piece], order: Iterable[Any]
    ) -> Joined:
        """The rows of series that have their own estimators, and of others, in this order."""
        pieces = [
            piece_of(key, model_in(self.estimators_[key]).axis, *own) for key, own in rows.items()
        ]
        return joined(others + pieces, order, self._names)

    def _axes(self) -> dict[Any, Axis]:
        own, pooled = self._groups()
        axes = {key: model_in(estimator).axis for key, estimator in own.items()}
        if pooled is not None:
            axes |= {key: pooled.record(key).axis for key in pooled.keys}
        return {key: axes[key] for key in self.estimators_}

    @property
    def _randomness(self) -> Randomness:
        own, pooled = self._groups()
        if pooled is not None:
            return pooled.template._randomness
        return model_in(next(iter(own.values()))).randomness

    @property
    def _title(self) -> str:
        return f"Panel of {' '.join(repr(self.estimator).split())}"

    def _conditional(
        self, X: Any, y: Any, horizon: int = 1, n_paths: int | None = None
    ) -> Conditional:
        own, pooled = self._groups()
        parts: Mapping[Any, SeriesInput | None] = dict.fromkeys(self.estimators_)
        if X is not None or y is not None:
            given = split(X, y).by_series
            if unknown := [key for key in given if key not in self._status]:
                raise ValueError(
                    "y has series that the panel does not know: "
                    f"{', '.join(map(label, unknown[:3]))}. Drop them, or add them with update."
                )
            parts = self._fitted_parts(given)
        place = partial(placing.scored, Reader(), pooled, horizon)
        placed = {key: attempt(place, key, part) for key, part in parts.items() if key not in own}
        items = {key: (own[key], part) for key, part in parts.items() if key in own}
        ahead = self._randomness.ahead(horizon, n_paths)
        task = partial(tasks.conditional, horizon, n_paths)
        rows = self._results("scored", task, items, others=placed)
        return self._with_pooled(rows, results_of(placed), ahead, parts)

    def _latest(self, n_rows: int) -> Conditional:
        own, pooled = self._groups()
        items = {key: (estimator,) for key, estimator in own.items()}
        rows = self._results("scored", partial(tasks.latest, n_rows), items)
        records = {} if pooled is None else {key: pooled.record(key) for key in pooled.keys}
        blocks = {key: own.between(own.size - n_rows, own.size) for key, own in records.items()}
        return self._with_pooled(rows, blocks, ONE_STEP, self.estimators_)

    def _with_pooled(
        self, rows: dict[Any, Any], blocks: dict[Any, Block], ahead: Ahead, order: Iterable[Any]
    ) -> Conditional:
        """The rows of series that have their own estimators, and these blocks of pooled ones."""
        pooled, pieces = self._groups()[1], []
        if pooled is not None and blocks:
            with self._crew.batches("scored") as run:
                pieces = pooled.take(list(blocks)).conditional(list(blocks.values()), ahead, run)
        _, law, index, counts = self._joined(rows, pieces, order)
        return Conditional(counts, CountDistribution(law, index, self._name))

    def _typical_paths(self, h: int, n_paths: int) -> list[Floats]:
        keys = sorted(self.estimators_, key=repr)  # so that their order changes nothing
        keys = keys[:: math.ceil(len(keys) / _SAMPLED_SERIES)]
        models = [model_in(self.estimators_[key]) for key in keys]
        return [own.typical_paths(h, n_paths // len(keys), seed) for seed, own in enumerate(models)]

    def _forecasts_of(self, X: Any, y: Any, n_paths: int | None, seed: Seed) -> Iterator[Forecast]:
        for key, part in split(X, y).by_series.items():
            try:
                yield tasks.forecast_of(n_paths, seed, self.estimators_[key], part)
            except ValueError as error:
                raise ValueError(f"In series {label(key)}: {error}") from error

    def _distribution_at(
        self, horizon: np.ndarray | pd.Index, X: Any, all_or_none: bool
    ) -> CountDistribution:
        X = split_covariates(X)
        items = {key: (own, covariates_of(X, key)) for key, own in self.estimators_.items()}
        rows = self._results("forecast", partial(tasks.rows_at, horizon), items, all_or_none)
        result = self._joined(rows, [], items)
        return CountDistribution(result.law, result.index)

    def predict(self, X: Covariates) -> pd.DataFrame | pd.Series:
        """The means of the rows of X: one step ahead on known rows, and forecasts beyond them.

        An X that is indexed by time gives a column for each series, and one by (series, time) a
        Series. A mean is NaN before its series began, or if that failed. Without covariates, see
        ``no_covariates``.
        """
        series = self.status_.index
        request = request_of(X, self._status)
        frames = self._fitted_parts(request.frames)
        items = {key: (self.estimators_[key], frame) for key, frame in frames.items()}
        return request.answer(self._results("predicted", tasks.means, items), series)

    def simulate(
        self, n: int, X: Covariates | None = None, n_paths: int = 1, random_state: Seed = None
    ) -> np.ndarray:
        """Fresh panels, of shape ``(n_paths, n, series)``, in the order of ``estimators_``.

        The series are independent, and each is as from a single estimator's ``simulate``.
        """
        n = limits.whole("n", n, 1, limits.MAX_CELLS)
        n_paths = self._randomness.n_paths(n_paths, n * len(self._axes()))
        X = split_covariates(X)
        items = {key: (own, covariates_of(X, key), key) for key, own in self.estimators_.items()}
        task = partial(tasks.simulate, n, n_paths, seed_of(random_state))
        return np.stack(list(self._results("simulated", task, items, True).values()), axis=2)

    def summary(self) -> Summary:
        """How the fits went, what they share, and how each parameter varies over the series.

        Its ``table`` attribute has a row for each series.
        """
        training = self._conditional(None, None)
        return panel_summary(self._title, training, self.status_, self.params_, self.shared_)

    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
    ) -> CountForecast:
        """The distribution of the next h counts of every series, indexed by (series, time).

        X holds the future covariates, shared or by series. The other arguments are those of a
        single estimator's ``forecast``. The result's ``total()`` has a row for each series.
        """
        (own, pooled), X, h = self._groups(), split_covariates(X), limits.whole("h", h, 1)
        limits.within(
            "Series times steps",
            h * len(self.estimators_),
            limits.MAX_ROWS,
            "Forecast fewer of either at a time.",
        )
        randomness = self._randomness
        if n_paths is not None:
            randomness.n_paths(n_paths, h)
        # One seed for all, so that paths drawn later are those behind these laws.
        seed = None  # for each model's own
        if random_state is not None or randomness.random_state is None:
            seed = seed_of(random_state)

        placed = {} if pooled is None else placing.futures(pooled, h, X)
        items = {key: (model, covariates_of(X, key)) for key, model in own.items()}
        task = partial(tasks.forecast, h, n_paths, seed)
        rows = self._results("forecast", task, items, others=placed)
        pieces, futures = [], list(results_of(placed).values())
        if pooled is not None and futures:
            pooled = pooled.take(list(results_of(placed)))
            options = randomness.n_paths(n_paths, h), randomness.seed(seed)
            with self._crew.batches("forecast") as run:
                pieces = pooled.forecast(futures, *options, run)
        keys, law, index, _ = self._joined(rows, pieces, self.estimators_)

        again = None
        if pooled is not None and futures:
            again = PooledFuture(
                pooled, [own.x for own in futures], keys, self.n_jobs, self.progress
            )
        kept = {key: (snapshot(own[key]), items[key][1], key) for key in keys if key in rows}
        return PanelForecast(
            CountDistribution(law, index, self._name),
            series_index(keys, self._names),
            Panel(None, n_jobs=self.n_jobs, progress=self.progress)._results,
            (h, n_paths, seed),
            kept,
            again,
            tuple(set(self._status).difference(keys)),
        )

    def update(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Take in new counts of any of the series, at unchanged parameters, and any new series.

        A new series is fitted to its own rows, under all that the panel has learnt. Where series
        share a prior, it needs no count at all: a row of NaN places it in time.

        A series whose new rows are refused stays as it was, and ``status_`` tells why.
        """
        return self._update(X, y, revise=False, all_or_none=False)

    def _update(self, X: Any, y: Any, revise: bool, all_or_none: bool) -> Self:
        own, pooled = self._groups()
        earlier = self.estimators_
        given, names, _ = split(X, y)
        new = {key: part for key, part in given.items() if self._is_new(key, pooled)}
        if new:
            check_new_keys(new, self._status, (len(names) - 1, len(self._names) - 1))
        parts = self._fitted_parts({key: part for key, part in given.items() if key not in new})
        place = partial(placing.new_rows, Reader(), pooled, revise)
        placed = {key: attempt(place, key, part) for key, part in parts.items() if key not in own}
        items = {key: (own[key], part) for key, part in parts.items() if key in own}
        updated = self._crew.each("updated", partial(tasks.update, revise), items)
        fits, added, _ = self._fit_new(new, Fitted({}, pooled, self.shared_))
        outcomes = {key: placed.get(key) or updated[key] for key in parts}
        check(outcomes | fits, "updated", all_or_none)

        blocks = {key: block for key, block in results_of(placed).items() if block.y.size}
        if pooled is not None and blocks:
            with self._crew.batches("updated") as run:
                pooled = pooled.updated(blocks, run)
        if pooled is not None and added is not None:
            pooled = pooled.with_series(added)
        self._status = dict(self._status)
        for key, outcome in outcomes.items():
            at_fit = self._status[key].rpartition(_BEFORE)[2]
            refusal = f"update failed: {outcome.error}{_BEFORE}" if outcome.error else ""
            self._status[key] = refusal + at_fit
        joining = {key: fit for key, fit in fits.items() if not fit.error}
        self._add(joining, own | results_of(updated), pooled)
        if isinstance(earlier, Estimators) and isinstance(self.estimators_, Estimators):
            self.estimators_.keep_made(earlier, blocks)
        report_all(outcomes, "could not be updated, and stay as they were")
        report({key: fit.error for key, fit in fits.items()}, "could not be added")
        return self

    def _is_new(self, key: Any, pooled: PooledSeries | None) -> bool:
        """Whether the panel knows no row of a series. Under a prior, one that was blank is new."""
        was_blank = self._status.get(key) == f"failed: {NO_COUNT}"
        return key not in self._status or (was_blank and pooled is not None)

    def _fit_new(self, parts: Mapping[Any, SeriesInput], known: Fitted) -> Fitted:
        if not parts:
            return known._replace(pooled=None)
        template = template_of(self.estimator, self.share)
        axis = model_in(self.estimators_[next(iter(self.estimators_))]).axis
        return fit_new_series(template, parts, axis, known, self._crew)


def _params_table(keys: list[Any], names: Any, params: Mapping[Any, Any]) -> pd.DataFrame:
    return pd.DataFrame([params.get(key, {}) for key in keys], index=series_index(keys, names))
