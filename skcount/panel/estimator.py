"""One estimator, fitted to each of many series."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from .. import _limits as limits
from .._chain import final_step, model_in, snapshot, unwrap
from .._model.fitted import Conditional
from .._model.randomness import seed_of
from .._model.state import FORMAT, check_format
from .._parallel import run_batches
from .._typing import Counts, Covariates, Seed
from ..auto import AutoINGARCH
from ..base import CountEstimator
from ..data.counts import first_labels, label
from ..distribution import CountDistribution, CountForecast, labelled_law
from ..engine.law import Law, stack
from ..engine.scores import row_scores
from ..exceptions import DataWarning, warn
from . import sharing, tasks
from .forecast import PanelForecast
from .parts import Parts, covariates_of, split, split_covariates
from .transport import Parcel

_LARGEST_BATCH = 128


class Panel(BaseEstimator):
    """Fits a copy of an estimator to each of many series, and forecasts them together.

    One bad series never stops the rest: ``status_`` tells what happened to each, and a warning sums
    it up. Results depend neither on ``n_jobs`` nor on the order of the series.

    Parameters
    ----------
    estimator : estimator
        Any skcount estimator, or a pipeline or search that ends in one.
    share : "auto" or bool, default "auto"
        Whether the series learn their dynamics together; each keeps its own level. For
        :class:`AutoINGARCH`, the panel learns how often each kind of model suits a series, and
        weighs every series' candidates by that. For a given model, the lag coefficients are the
        same in all series. "auto" shares for ``AutoINGARCH`` only.
    n_jobs : int, optional
        The number of joblib workers. Any joblib backend works, Dask's included.
    progress : bool, default True
        Whether a run of more than two seconds shows a progress bar.

    Attributes
    ----------
    estimators_ : dict
        The fitted estimator of each series that did not fail.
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
        return {"format": FORMAT, "attributes": dict(self.__dict__)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])

    def _models(self) -> dict[Any, Any]:
        if "estimators_" not in self.__dict__:
            raise NotFittedError("This Panel is not fitted yet. Call fit first.")
        return self.estimators_

    def _map(
        self,
        verb: str,
        task: Callable[..., Any],
        items: Mapping[Any, tuple[Any, ...]],
        all_or_none: bool = False,
    ) -> dict[Any, tasks.Outcome]:
        """Run a task on each series, in batches that carry only their own series."""
        rows = list(items.values())
        size = min(math.ceil(len(rows) / (16 * effective_n_jobs(self.n_jobs))), _LARGEST_BATCH)
        batches = [
            (task, Parcel(rows[begin : begin + size])) for begin in range(0, len(rows), size)
        ]
        results = run_batches(tasks.run, batches, len(rows), verb, self.n_jobs, self.progress)
        outcomes = {key: tasks.Outcome(*own) for key, own in zip(items, results, strict=True)}
        if all(outcome.error for outcome in outcomes.values()):
            key, outcome = next(iter(outcomes.items()))
            raise ValueError(f"No series could be {verb}. For {label(key)}: {outcome.error}")
        failed = [key for key, outcome in outcomes.items() if outcome.error]
        if failed and all_or_none:
            raise ValueError(
                f"{len(failed)} series could not be {verb}: {first_labels(failed)}. Repair or drop "
                f"them. For {label(failed[0])}: {outcomes[failed[0]].error}"
            )
        return outcomes

    def _results(
        self,
        verb: str,
        task: Callable[..., Any],
        items: Mapping[Any, tuple[Any, ...]],
        all_or_none: bool = False,
    ) -> dict[Any, Any]:
        """The results of the series on which a task worked, with a warning about the others."""
        outcomes = self._map(verb, task, items, all_or_none)
        _report(
            {key: own.error for key, own in outcomes.items()},
            f"could not be {verb}, and are left out",
        )
        _report({key: " ".join(own.warnings) for key, own in outcomes.items()}, "gave a warning")
        return {key: own.result for key, own in outcomes.items() if not own.error}

    def fit(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Fit every series.

        Parameters
        ----------
        X : DataFrame, optional
            Covariates, indexed by time if all series share them, and otherwise by (series, time);
            or a table with the columns ``unique_id`` and ``ds``.
        y : DataFrame or Series
            A column for each series; one Series indexed by (series, time); or a pandas or polars
            table with the columns ``unique_id``, ``ds`` and ``y``. A series starts at its first
            count that is not missing, and ends with its last row. All share one time step.

        Returns
        -------
        self
        """
        return self._fit_all(X, y, all_or_none=False)

    def _fit_all(self, X: Any, y: Any, all_or_none: bool) -> Self:
        template, final = self._template()
        automatic = isinstance(final, AutoINGARCH)
        share = automatic if self.share == "auto" else self.share
        parts = split(X, y, training=True)
        outcomes, shared = self._fit(template, parts, automatic and bool(share), all_or_none), {}
        regular = {
            key: own.result[0]
            for key, own in outcomes.items()
            if not own.error and not own.result[1]
        }
        if share and regular and automatic:
            finals = [unwrap(model)[0] for model in regular.values()]
            shared = sharing.learn_prior([model._evidence_by_kind() for model in finals])
            # Squared, since noise alone gives every kind a few percent of the series.
            log_prior = {kind: 2.0 * math.log(weight) for kind, weight in shared.items()}
            for model in finals:
                model._decide(log_prior)
        elif share and regular:
            items = {key: (model,) for key, model in regular.items()}
            shared = sharing.pool_dynamics(
                list(regular.values()),
                lambda values: list(
                    self._results("pooled", partial(sharing.profile, values), items).values()
                ),
            )
            final.fixed = {**(final.fixed if final.fixed is not None else {}), **shared}
            outcomes = self._fit(template, parts, False, all_or_none)

        self.estimators_ = {key: own.result[0] for key, own in outcomes.items() if not own.error}
        self.shared_, self._names, self._name = shared, parts.names, parts.name
        self._status = {key: _status(own) for key, own in outcomes.items()}
        _report(
            {
                key: text
                for key, text in self._status.items()
                if text.startswith(("failed", "fallback"))
            },
            "failed or fell back; see status_",
        )
        return self

    def _template(self) -> tuple[Any, Any]:
        """A checked copy of the estimator, and the model at its end."""
        limits.choice("share", self.share, ("auto", True, False))
        template = (
            clone(self.estimator) if isinstance(self.estimator, BaseEstimator) else self.estimator
        )
        final = final_step(template)
        if isinstance(final, CountEstimator):
            period = final._settings().spec.period
            final._randomness.seed()
        elif not isinstance(final_step(getattr(final, "estimator", None)), CountEstimator):
            raise ValueError(
                f"estimator is {self.estimator!r}. Pass a skcount estimator, or a pipeline "
                "or search that ends in one."
            )
        if (
            self.share is True
            and not isinstance(final, AutoINGARCH)
            and not (isinstance(final, CountEstimator) and period == 1)
        ):
            raise ValueError(
                "share=True needs AutoINGARCH, or a given model whose coefficients are not "
                "periodic. Use share=False."
            )
        return template, final

    def _fit(
        self, template: Any, parts: Parts, undecided: bool, all_or_none: bool
    ) -> dict[Any, tasks.Outcome]:
        return self._map(
            "fitted",
            partial(tasks.fit, template, undecided),
            {key: (part,) for key, part in parts.by_series.items()},
            all_or_none,
        )

    def _series_index(self, keys: Any) -> pd.Index:
        names = self._names[:-1]
        return (
            pd.MultiIndex.from_tuples(keys, names=names)
            if len(names) > 1
            else pd.Index(list(keys), name=names[0], tupleize_cols=False)
        )

    @property
    def status_(self) -> pd.Series:
        """Each series' "ok", or "warning", "fallback", "failed" or "update failed" and why."""
        self._models()
        return pd.Series(
            list(self._status.values()), index=self._series_index(self._status), name="status"
        )

    @property
    def params_(self) -> pd.DataFrame:
        """A row of parameters for each series; NaN where its model lacks one, or it failed."""
        fits = {key: model_in(model).best for key, model in self._models().items()}
        rows = [
            dict(zip(fits[key].design.layout.names, fits[key].estimate.params, strict=True))
            if key in fits
            else {}
            for key in self._status
        ]
        return pd.DataFrame(rows, index=self._series_index(self._status))

    def _placed(self, X: Any, y: Any) -> dict[Any, tuple[Any, Any]]:
        """Each given series' model and rows."""
        models, parts = self._models(), split(X, y).by_series
        if unknown := [key for key in parts if key not in self._status]:
            raise ValueError(
                "y has series that the panel was not fitted on: "
                f"{', '.join(map(label, unknown[:3]))}. Drop them, or fit again."
            )
        items = {key: (models[key], part) for key, part in parts.items() if key in models}
        if not items:
            raise ValueError("All of these series failed in fit. See status_.")
        failed = {key: self._status[key] for key in parts if key not in models}
        _report(failed, "failed in fit, so their rows are left out until you fit again")
        return items

    def _joined(self, rows: Mapping[Any, tasks.Rows]) -> tuple[Law, pd.MultiIndex]:
        """The series' laws one after another, and their (series, time) labels."""
        labels: dict[Any, int] = {}  # Series mostly share their rows, which are then labelled once.
        pieces: list[pd.Index] = []
        codes, size = [], 0
        for key, own in rows.items():
            axis, low = model_in(self.estimators_[key]).record.axis, int(own.positions.min())
            span = (axis, low, int(own.positions.max()) - low + 1)
            if span not in labels:
                labels[span], size = size, size + span[2]
                pieces.append(axis.labels(*span[1:]))
            codes.append(own.positions + (labels[span] - low))
        times = pieces[0].append(pieces[1:])
        series = self._series_index(rows).repeat([own.positions.size for own in rows.values()])
        levels = [series.get_level_values(i) for i in range(series.nlevels)]
        index = pd.MultiIndex.from_arrays(
            [*levels, times.take(np.concatenate(codes))], names=self._names
        )
        return stack([own.law for own in rows.values()]), index

    def _conditional(self, X: Any, y: Any, horizon: int = 1) -> Conditional:
        items = (
            {key: (model, None) for key, model in self._models().items()}
            if X is None and y is None
            else self._placed(X, y)
        )
        rows = self._results("scored", partial(tasks.conditional, horizon), items)
        counts = np.concatenate([own.counts for own in rows.values()])
        return Conditional(counts, CountDistribution(*self._joined(rows), self._name))

    def one_step(self, X: Covariates | None = None, y: Counts | None = None) -> CountDistribution:
        """Each given count's distribution from those before it; by default, the training rows'."""
        return self._conditional(X, y).distribution

    def score(self, X: Covariates | None = None, y: Counts | None = None) -> float:
        """The mean one-step log probability over all series' observed counts; higher is better."""
        counts, distribution = self._conditional(X, y)
        scores = row_scores("log", counts, labelled_law(distribution).law)
        return -math.fsum(scores[~np.isnan(scores)]) / np.count_nonzero(~np.isnan(scores))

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
        models, X, h = self._models(), split_covariates(X), limits.whole("h", h, 1)
        limits.within(
            "Series times steps",
            h * len(models),
            limits.MAX_ROWS,
            "Forecast fewer of either at a time.",
        )
        first = model_in(next(iter(models.values()))).randomness
        if n_paths is not None:
            first.n_paths(n_paths, h)
        # One seed for all, so that paths drawn later are those behind these laws.
        seed = None  # for each model's own
        if random_state is not None or first.random_state is None:
            seed = seed_of(random_state)
        items = {key: (model, covariates_of(X, key)) for key, model in models.items()}
        rows = self._results("forecast", partial(tasks.forecast, h, n_paths, seed), items)
        run = Panel(None, n_jobs=self.n_jobs, progress=self.progress)._results
        distribution = CountDistribution(*self._joined(rows), self._name)
        kept = {key: (snapshot(models[key]), items[key][1], key) for key in rows}
        return PanelForecast(distribution, self._series_index(rows), run, (h, n_paths, seed), kept)

    def update(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Take in new counts of any of the series, at unchanged parameters.

        A series whose new rows are refused stays as it was, and ``status_`` tells why.
        """
        return self._update(X, y, revise=False, all_or_none=False)

    def _update(self, X: Any, y: Any, revise: bool, all_or_none: bool) -> Self:
        outcomes = self._map(
            "updated", partial(tasks.update, revise), self._placed(X, y), all_or_none
        )
        self.estimators_ = {
            **self.estimators_,
            **{key: own.result for key, own in outcomes.items() if not own.error},
        }
        status = dict(self._status)
        for key, own in outcomes.items():
            earlier = status[key].rpartition(_BEFORE)[2]
            status[key] = f"update failed: {own.error}{_BEFORE}{earlier}" if own.error else earlier
        self._status = status
        _report(
            {key: own.error for key, own in outcomes.items()},
            "could not be updated, and stay as they were",
        )
        _report({key: " ".join(own.warnings) for key, own in outcomes.items()}, "gave a warning")
        return self


_BEFORE = " Status at fit: "


def _status(outcome: tasks.Outcome) -> str:
    if outcome.error:
        return f"failed: {outcome.error}"
    if outcome.result[1]:
        return f"fallback to a static Poisson: {outcome.result[1]}"
    return f"warning: {' '.join(outcome.warnings)}" if outcome.warnings else "ok"


def _report(messages: Mapping[Any, str], what: str) -> None:
    if keys := [key for key, message in messages.items() if message]:
        warn(
            f"{len(keys)} series {what}: {', '.join(map(label, keys[:3]))}. For "
            f"{label(keys[0])}: {messages[keys[0]]}",
            DataWarning,
        )
