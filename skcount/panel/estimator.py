"""One estimator, fitted to each of many series."""

from collections.abc import Mapping, MutableMapping
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._compat.estimators import with_each_series_lags
from .._compat.pickles import STATUS_AT_FIT, panel_attributes
from .._core.fit_checks import doubts_about, warn_of_doubts
from .._core.fitted_model import FittedModel
from .._core.inference import Summary
from .._core.randomness import seed_of, series_seed
from .._core.workers import (
    NO_COUNT,
    Outcome,
    Workers,
    all_or_none,
    attempt,
    check,
    report,
    report_all,
    results_of,
)
from .._data.attributes import (
    Attributes,
    merged,
    read_attributes,
    warn_of_stray_attributes,
    warn_of_unlisted,
)
from .._data.counts import check_separator, first_labels
from .._data.inputs import PanelInput, SeriesInput, covariates_of, split_covariates, split_series
from .._data.tables import series_index, with_series_keys
from .._data.updating import Reach, UpdateRules, filled_new_series
from .._estimator import CountModel, ManySeries
from .._explaining import Explains
from .._pipelines import model_in, snapshot, transformed, unwrap
from .._state import FORMAT, check_format
from .._typing import Counts, Covariates, Seed
from ..distribution import CountForecast
from .fitting import Fitted, check_new_keys, fit_new_series, fit_series, template_of
from .forecast import PanelForecast
from .storage import Estimators, PanelFits, PooledSeries
from .summary import panel_summary


class Panel(Explains, ManySeries):
    """Fits a copy of an estimator to each of many series, and forecasts them together.

    One bad series never stops the rest: ``status_`` tells what happened to each, and a warning sums
    it up. Results depend neither on ``n_jobs`` nor on the order of the series.

    Parameters
    ----------
    estimator : estimator
        Any skcount estimator, or a pipeline or search that ends in one.
    share : "auto" or bool, default "auto"
        Whether the series learn from each other. Each always keeps its own level.

        - For :class:`AutoINGARCH` and :class:`ComponentINGARCH`, sharing is partial pooling by
          empirical Bayes. The panel learns seasonal indices, a prior for each series' parameters,
          and how often each kind of model suits a series.
        - For another model, sharing makes the lag coefficients the same in all series.

        "auto" shares in the first case only.
    attributes : DataFrame, optional
        Facts about each series, such as its store, brand and size. It has a row for each series,
        labelled by its index or by a column ``unique_id``, and may list series that are still to
        come. Levels, seasons, overdispersion and covariates' effects are then pooled among series
        with similar attributes. Columns of X that are constant within each series are attributes
        too.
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
        What the series share: either the fraction of them that each kind of component model suits,
        or the common lag coefficients. It is empty if they share nothing.
    status_ : Series
        How the fit of each series went.
    params_ : DataFrame
        A row of parameters for each series.
    prior_ : DataFrame
        The prior that the panel has learnt, if its series share component models.

    See Also
    --------
    CoupledINGARCH : For series that infect each other.
    as_counts : Reads a long table into a panel.

    Notes
    -----
    Seasonal indices are learnt from up to two million rows, and the prior from about 24,000 rows
    and at least 40 series. The priors of seasonal powers, overdispersion, zero inflation and fading
    are Student t, so a series with clear evidence can leave the others. If you update or replace
    one of ``estimators_``, the panel uses yours. A series with three or more evenly spaced rows may
    keep a time step of its own, with a warning in ``status_``.

    Attributes that are text or categories name groups, which may be nested or crossed. A numeric
    attribute gets a slope, in its log if all its values are positive. The slope is not extrapolated
    beyond the values seen. If the values repeat, they name groups too. A series with a blank
    attribute, or in a group that was never seen, is placed at the panel's centre, with a wider
    prior. A new series starts at the present level of the series like it, with an uncertainty of at
    least about 30%.

    References
    ----------
    Efron and Morris (1975). Data analysis using Stein's estimator and its generalizations. *Journal
    of the American Statistical Association* 70.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH, Panel
    >>> sales = pd.DataFrame({"bolt": [1, 3, 1, 3], "nut": [None, 4, 6, 5]})
    >>> Panel(INGARCH(0, 0)).fit(y=sales).forecast(1).mean().round(6).to_dict()
    {('bolt', 4): 2.0, ('nut', 4): 5.0}
    """

    _shown = ("shared_",)
    # For panels that were saved without attributes.
    attributes: Any = None
    _listed: Mapping[Any, Attributes] = MappingProxyType({})

    def __init__(
        self,
        estimator: Any,
        *,
        share: bool | str = "auto",
        attributes: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self.estimator = estimator
        self.share = share
        self.attributes = attributes
        self.n_jobs = n_jobs
        self.progress = progress

    def __sklearn_is_fitted__(self) -> bool:
        return "estimators_" in self.__dict__

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(self.__dict__)
        if self.__sklearn_is_fitted__():
            attributes["estimators_"], pooled = self._fits
            attributes["_pooled"] = [series.to_state() for series in pooled]
        return {"format": FORMAT, "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        attributes = with_series_keys(state["attributes"])
        self.__dict__.update(attributes)
        if self.__sklearn_is_fitted__():
            self.__dict__.update(panel_attributes(attributes))
            pooled = tuple(map(PooledSeries.from_state, self.__dict__.pop("_pooled")))
            self._keep(PanelFits(dict(self.estimators_), pooled))

    @property
    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.progress)

    _results = _workers  # Forecasts that were pickled in formats 1 to 3 ask for it by this name.

    @property
    def _fits(self) -> PanelFits:
        self._check_fitted()
        return PanelFits.of(self.estimators_)

    @property
    def _fitted(self) -> FittedModel:
        labels = self._fits.groups(), list(self.estimators_), self._names, self._name
        return FittedModel(*labels, self._workers, statuses=self._status)

    @property
    def _reader(self) -> Any:
        alone = self._fits.alone.values()
        if not self.estimators_:
            raise AttributeError("This panel has no series left.")
        # A pipeline's transformers see other columns than the model behind them.
        return next((member for member in alone if not isinstance(member, CountModel)), None)

    def _unlisted(self) -> set[str]:
        return set() if self._fits.pooled else {"prior_"}

    def _keep(self, fits: PanelFits) -> None:
        order = dict.fromkeys([*self._status, *fits.alone])
        self.estimators_: MutableMapping[Any, Any] = fits.estimators(order)

    def _fit_all(self, X: Any, y: Any) -> Self:
        template, given = template_of(self.estimator, self.share), split_series(X, y, training=True)
        listed = read_attributes(self.attributes, given.names[:-1])
        if self.attributes is not None and listed.keys().isdisjoint(given.by_series):
            check_separator(self.attributes)
            raise ValueError(
                "attributes has no row for any of y's series, such as "
                f"{first_labels(list(given.by_series))}. Index it by their names, or give those in "
                "a column unique_id."
            )
        warn_of_unlisted(listed, given.by_series)
        warn_of_stray_attributes(listed, listed)
        fitted = fit_series(template, self.share, given.by_series, listed, self._workers)
        check(fitted.outcomes, "fitted")
        self._listed = listed
        self.shared_, self._names, self._name = fitted.shared, given.names, given.name
        #: How each series' fit went, and why its last new rows were refused, if they were.
        self._status: dict[Any, str] = {}
        self._refusals: dict[Any, str] = {}
        self._add(fitted.outcomes, fitted.fits)
        return self

    def _add(self, outcomes: Mapping[Any, Outcome], fits: PanelFits) -> None:
        """Keep these fits, and report on the series that are new among them."""
        statuses = {key: _status_of(outcome) for key, outcome in outcomes.items()}
        self._status = self._status | statuses
        self._keep(fits)
        is_bad = {
            key: outcome.error or outcome.result.fallback for key, outcome in outcomes.items()
        }
        report(
            {key: statuses[key] for key in outcomes if is_bad[key]},
            "failed or fell back; see status_",
        )
        doubts = doubts_about(self._fitted, list(results_of(outcomes))) if outcomes else {}
        for key, doubt in doubts.items():
            warnings = [doubt, *outcomes[key].warnings]
            self._status[key] = _status_of(outcomes[key]._replace(warnings=warnings))
        warn_of_doubts(doubts)

    @property
    def status_(self) -> pd.Series:
        """How the fit of each series went, as a Series of text.

        Each entry is "ok", or else starts with "warning", "fallback", "failed" or "update failed",
        and goes on to give the reason.
        """
        self._check_fitted()
        statuses = self._status | {
            key: f"update failed: {reason}{STATUS_AT_FIT}{self._status[key]}"
            for key, reason in self._refusals.items()
            if reason
        }
        return pd.Series(
            list(statuses.values()), series_index(statuses, self._names), name="status"
        )

    @property
    def params_(self) -> pd.DataFrame:
        """A row of parameters for each series; NaN where its model lacks one, or it failed."""
        params = {}
        for group in self._fitted.groups:
            names, values, *_ = group.fit.estimates()
            for key, row in zip(group.data.keys, values.tolist(), strict=True):
                params[key] = dict(zip(names, row, strict=True))
        table = partial(_params_table, list(self._status), self._names)
        return with_each_series_lags(table, params, self.estimators_)

    @property
    def prior_(self) -> pd.DataFrame:
        """The learnt prior of the component model with the most weight.

        It is a DataFrame with a row for each parameter, and the columns ``mean`` and ``sd``. The
        effect of a covariate such as a price is that for a series with the median price.
        """
        if not (pooled := self._fits.pooled):
            raise AttributeError("Only series that share component models have a prior_.")
        prior = pooled[0].fit.prior
        columns = {"mean": prior.mean, "sd": np.sqrt(prior.variance)}
        return pd.DataFrame(columns).iloc[prior.positions].set_axis(list(prior.names))

    def simulate(
        self, n: int, X: Covariates | None = None, n_paths: int = 1, random_state: Seed = None
    ) -> np.ndarray:
        """Simulate new panels from the fitted models.

        The series are independent, and each is simulated as by :meth:`INGARCH.simulate`.

        Parameters
        ----------
        n : int
            The length of each series.
        X : DataFrame, optional
            The covariates of the n rows, shared or by series.
        n_paths : int, default 1
            The number of panels.
        random_state : int or Generator, optional
            Seeds the simulation. By default, each call gives different counts.

        Returns
        -------
        ndarray of int, of shape (n_paths, n, series)
            The counts, with the series in the order of ``estimators_``.
        """
        model, n = self._fitted, limits.whole("n", n, 1, limits.MAX_CELLS)
        n_paths, X = model.randomness.n_paths(n_paths, n * len(model.keys)), split_covariates(X)
        calls = [
            (estimator, covariates_of(X, key), key) for key, estimator in self.estimators_.items()
        ]
        task = partial(_simulate, n, n_paths, seed_of(random_state))
        outcomes = dict(
            zip(model.keys, self._workers.processes("simulated", task, calls), strict=True)
        )
        with all_or_none():
            paths = model.settled(outcomes, "simulated")
        return np.stack(list(paths.values()), axis=2)

    def summary(self) -> Summary:
        """How the fits went, what they share, and how each parameter varies over the series.

        Returns
        -------
        str
            The text, with the quartiles of each parameter. Its ``table`` attribute is a DataFrame
            with a row for each series, and the columns ``n_obs``, ``mean``, ``zero_share``,
            ``loglik`` and ``status``.
        """
        training = self._fitted.conditional(None, None)
        return panel_summary(title_of(self), training, self.status_, self.params_, self.shared_)

    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
        origin: Any = None,
    ) -> CountForecast:
        """The distribution of the next h counts of every series, indexed by (series, time).

        Parameters
        ----------
        h, n_paths, random_state
            As for :meth:`INGARCH.forecast`.
        X : DataFrame, optional
            The future covariates, shared or by series.
        origin : label or "latest", optional
            The time after which all forecasts start; "latest" is the last that any series knows.
            The rows that a series lacks up to then are unobserved. By default, each series is
            forecast from its own last row.

        Returns
        -------
        CountForecast
            The distributions of h rows for each series. Its ``aggregate`` sums over series, and
            allows for the shocks that they share.
        """
        model, h = self._fitted, limits.whole("h", h, 1)
        if origin is not None:
            model = model.brought_up_to(origin, X)
        if n_paths is not None:
            model.randomness.n_paths(n_paths, h)
        # One seed for all, so that paths drawn later are the same at every request.
        seed = None  # for each model's own
        if random_state is not None or model.randomness.random_state is None:
            seed = seed_of(random_state)
        return PanelForecast(model, h, X, n_paths, seed)

    def update(
        self,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        revise: bool = False,
        absent: str | None = None,
        through: Any = None,
        attributes: Any = None,
    ) -> Self:
        """Take in new, late or corrected counts at unchanged parameters, and any new series.

        If the rows of a series are refused, that series stays as it was, and ``status_`` tells why.
        If ``absent`` is given, its new times become unobserved until you send its counts again.

        A new series is fitted to its rows, under all that the panel has learnt. Where series share
        a prior, it needs no count at all: a row of NaN, with its covariates, places it in time. It
        is fitted alone if it lies off the panel's time grid, or has a covariate, category or
        calendar that the panel lacks.

        Parameters
        ----------
        X, y, revise, absent, through
            As for :meth:`INGARCH.update`. For a file that lists only what sold, give
            ``absent="zero"``.
        attributes : DataFrame, optional
            The attributes of series that the panel's ``attributes`` do not list.

        Returns
        -------
        self
            The updated panel.
        """
        return self._update(X, y, UpdateRules.checked(revise, absent, through), attributes)

    def _update(self, X: Any, y: Any, rules: UpdateRules, attributes: Any = None) -> Self:
        """Fit the new series, update the known ones, and only then change the panel.

        The fitted state updates most known series in batches. One whose estimator overrides
        ``update`` goes through that method instead.
        """
        fits, model, earlier = self._fits, self._fitted, self.estimators_
        given, axis = model.split_update(X, y, rules), model.record.axis
        reach = Reach(given.by_series, rules.through, axis)
        new = {key: part for key, part in given.by_series.items() if self._is_new(key, fits)}
        known = {key: part for key, part in given.by_series.items() if key not in new}
        if rules.absent is not None:
            reach.check_size([model.record] * len(new))
            new = {
                key: filled_new_series(part, axis, reach, rules.absent) for key, part in new.items()
            }
        listed = self._listed
        if attributes is not None:
            more = read_attributes(attributes, self._names[:-1], listed)
            listed = merged(listed, more, earlier)
            warn_of_stray_attributes(listed, more)
        added = self._fit_new(new, listed, len(given.names), model, fits)
        by_subclass = _updated_by_subclasses(fits.alone, known, rules, reach)
        others = {key: part for key, part in known.items() if key not in by_subclass}
        updated, outcomes = model.updated(
            given._replace(by_series=others), rules, reach, by_subclass
        )
        outcomes |= by_subclass
        check(outcomes | added.outcomes, "updated")
        if rules.absent is not None:
            check(outcomes, "updated")  # as when a new series has a far date
            updated = _with_blanks_where_refused(updated, outcomes, reach)

        if attributes is not None:
            self._listed = listed
        self._refusals = self._refusals | {key: outcome.error for key, outcome in outcomes.items()}
        joining = {key: outcome for key, outcome in added.outcomes.items() if not outcome.error}
        fits = fits.with_groups(model.groups, updated.groups).joined(added.fits)
        self._add(joining, fits.joined(PanelFits(results_of(by_subclass))))
        if isinstance(earlier, Estimators) and isinstance(self.estimators_, Estimators):
            changed = {
                key for key in outcomes if updated.series[key][1] is not model.series[key][1]
            }
            self.estimators_.keep_made(earlier, changed)
        report_all(outcomes, "could not be updated, and stay as they were")
        report(
            {key: outcome.error for key, outcome in added.outcomes.items()}, "could not be added"
        )
        return self

    def _is_new(self, key: Any, fits: PanelFits) -> bool:
        """Whether the panel knows no row of a series.

        That includes one whose fit failed for lack of counts, if there is a prior to fit it under.
        """
        was_blank = self._status.get(key) == f"failed: {NO_COUNT}"
        return key not in self._status or (was_blank and bool(fits.pooled))

    def _fit_new(
        self,
        parts: Mapping[Any, SeriesInput],
        listed: Mapping[Any, Attributes],
        n_levels: int,
        model: FittedModel,
        fits: PanelFits,
    ) -> Fitted:
        if not parts:
            return Fitted({}, (), self.shared_)
        check_new_keys(parts, self._status, (n_levels - 1, len(self._names) - 1))
        template, known = (
            template_of(self.estimator, self.share),
            Fitted({}, fits.pooled, self.shared_),
        )
        axis = model.series[model.keys[0]][1].axis
        warn_of_unlisted(listed, parts)
        return fit_new_series(template, parts, listed, axis, known, self._workers)


def _params_table(keys: list[Any], names: Any, params: Mapping[Any, Any]) -> pd.DataFrame:
    return pd.DataFrame([params.get(key, {}) for key in keys], index=series_index(keys, names))


def title_of(panel: Panel) -> str:
    return f"Panel of {' '.join(repr(panel.estimator).split())}"


def _status_of(outcome: Outcome) -> str:
    """A fit's outcome, as ``status_`` has it."""
    if outcome.error:
        return f"failed: {outcome.error}"
    if outcome.result.fallback:
        return f"fallback to {outcome.result.fallback}: {outcome.result.reason}"
    return f"warning: {' '.join(outcome.warnings)}" if outcome.warnings else "ok"


def _simulate(n: int, n_paths: int, seed: int, estimator: Any, X: Any, key: Any) -> np.ndarray:
    model, X = unwrap(estimator, X)
    return model.simulate(n, X, n_paths, np.random.default_rng([seed, series_seed(key)]))


def _with_blanks_where_refused(
    model: FittedModel, outcomes: Mapping[Any, Outcome], reach: Reach
) -> FittedModel:
    """Extend each series whose rows were refused with missing counts, to the update's last time.

    Otherwise the next update would take those times for absent, and so for zeros.
    """
    taken = {key for key in model.keys if key not in outcomes or not outcomes[key].error}
    if len(taken) == len(model.keys):
        return model
    nothing = PanelInput({}, list(model.names), model.name)
    return model.updated(nothing, UpdateRules(absent="missing", is_checked=False), reach, taken)[0]


def _updated_by_subclasses(
    estimators: Mapping[Any, Any],
    parts: Mapping[Any, SeriesInput],
    rules: UpdateRules,
    reach: Reach,
) -> dict[Any, Outcome]:
    """Updated copies of the estimators whose class overrides ``update``."""

    if rules.rewinds:
        return {}
    keywords = rules._replace(through=reach.time if rules.absent else None).keywords()

    def update(estimator: Any, part: SeriesInput) -> Any:
        X, y = part.pair_after(model_in(estimator).record)
        unwrap(estimator)[0].update(transformed(estimator, X, y.index), y, **keywords)
        return estimator

    return {
        key: attempt(update, snapshot(estimator), parts[key])
        for key, estimator in estimators.items()
        if key in parts and type(unwrap(estimator)[0]).update is not CountModel.update
    }
