"""The estimator that chooses its own model."""

import math
import numbers
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from sklearn.base import clone

from .. import _limits as limits
from .._arguments import read_columns, read_periods, read_zero_form
from .._core.ensemble import Ensemble
from .._core.fitted_model import FittedModel
from .._core.protocols import Note
from .._core.randomness import Ahead
from .._core.scores import IMPROPER_RULE, RULES
from .._data.data import Data
from .._data.holiday_argument import read_holidays
from .._data.seasons import calendar_periods
from .._data.time_labels import as_labels
from .._estimator import set_fit
from .._ingarch.fit_and_check import fit_warnings
from .._ingarch.fitted import IngarchFit, LagModel
from .._pooling_estimator import PoolingEstimator, PoolingSettings, notes_on
from .._smoothing.fitted import ComponentFit, title_of
from .._smoothing.panel_frame import PlacedSeries
from .._smoothing.priors import Structure
from .._smoothing.shared_by_panel import Plan
from .._typing import Seed
from ..base import settings_of
from ..components import component_zeros, estimator_like, zero_form_of
from ..exceptions import ModelWarning, warn
from ..ingarch import INGARCH
from ..kernels.families import BOUNDED_FAMILIES, FAMILIES
from ..kernels.links import LINKS
from ..zeros import ZeroForm
from .averaging import COLUMNS, PASSED_OVER, Entry, ensemble_of, finalists_of, log_weights_of, weigh
from .candidates import (
    CommonArguments,
    GivenForms,
    Space,
    causes,
    component_structures,
    described,
    estimator_of,
    terms_by_column,
)
from .scoring import PENALTIES, CandidateScorer, as_fitted
from .stepwise import Stepwise

#: Under cross-validation beyond one step, each origin simulates this many paths. It is fewer than a
#: forecast has, since every candidate is simulated from every test row, and the mean over those
#: rows evens out the noise. The number was set by hand.
_VALIDATION_PATHS = 200
#: Caches the searches of ``_with_lags``. For a component model that leads, it holds the best model
#: with lags, by the repr of the estimator's arguments.
_BEST_WITH_LAGS: WeakKeyDictionary[ComponentFit, dict[str, Entry]] = WeakKeyDictionary()


class AutoINGARCH(PoolingEstimator):
    """Chooses dynamics, family, seasons, covariates and zero form, and averages the best models.

    Use it to forecast a series without choosing a model yourself. There are two kinds of candidate:
    :class:`ComponentINGARCH` models in calendar time, one with a trend and one with tracking
    signals; and :class:`INGARCH` models with lags, from a stepwise search. Their weights follow
    from the criterion and from how well they forecast several steps ahead.

    Predictions are a mixture of the best candidates. ``params_``, ``summary`` and the other results
    about parameters describe the one with the most weight.

    Parameters
    ----------
    period : float or sequence of float, optional
        The lengths of seasonal cycles, in rows. By default they follow from a date or period index,
        and other series have none. 1 means none.
    criterion : str, default "hqic"
        How candidates are compared. "aic", "aicc", "bic" and "hqic" are information criteria; the
        last is Hannan and Quinn's, which lies between AIC and BIC. The name of a proper scoring
        rule that :func:`skcount.metrics.count_scorer` takes selects time-series cross-validation
        instead.
    cv : int, default 3
        Under cross-validation, the number of expanding windows. Together they test the second half
        of the series.
    horizon : int, default 1
        Under cross-validation, the number of steps ahead at which forecasts are scored.
    n_average : int, default 3
        The most models to average. With 1, all predictions come from the best model alone.
    max_order : int, default 2
        The highest order to try, both of past counts and of feedback. With 0, all models are
        static.
    families : sequence of str, default ("nbinom1", "nbinom", "poisson", "doublepoisson")
        The families to try, as for :class:`INGARCH`. The search starts with the first. If both
        negative binomials are listed, component models have the family "mixture", which spans them.
    links : sequence of str, default ("identity", "log")
        The links to try. The search starts with the first. Component models are tried only if
        "identity" is listed.
    zero_inflation : bool or list of ZeroForm and None, default True
        With True the search finds a zero form: constant, sinusoidal, by season, or logistic in the
        season and in covariates, each with or without a hurdle. False allows no extra zeros. A list
        gives the only forms to try, where None means no extra zeros; every series of a panel then
        makes its own choice.
    components : bool, default True
        Whether to try component models. With False, every candidate is an :class:`INGARCH`, and
        the series of a panel share nothing.
    skip : "auto" or int, default "auto"
        Leading rows to leave out. "auto" leaves out leading zeros that are too many for chance,
        such as those from before a product was on sale.
    trials : int or label, optional
        As for :class:`INGARCH`. All candidates then have lags, and are binomial or beta-binomial.
    holidays : str, holidays.HolidayBase, Series, list or dict, optional
        As for :class:`ComponentINGARCH`. All candidates are then component models.
    censored : label, optional
        As for :class:`INGARCH`. A series with censored rows gets component models, if it may.
    mean_columns : sequence of labels, optional
        The columns of X that are in every candidate's mean. By default all columns are offered, and
        a model with lags may drop any of them by holding its coefficient at 0. In a panel that has
        learnt the covariates' effects, none is dropped.
    exposure, random_state
        As for :class:`INGARCH`.

    Attributes
    ----------
    leaderboard_ : DataFrame
        Every candidate that was tried, with its score and weight.
    best_estimator_ : INGARCH, PeriodicINGARCH or ComponentINGARCH
        The model with the most weight, as a fitted estimator.
    params_ : Series
        The parameters of that model. ``loglik_``, ``aic_`` and the other attributes of
        :class:`INGARCH` describe it too.

    See Also
    --------
    Panel : Fits it to many series, which then learn from each other.
    skcount.model_selection.search_counts : A search over candidates of your own.

    Notes
    -----
    **What is tried.** A model with lags has at most one parameter for every five counts above zero,
    where ten zeros count as one of those. It has at most one covariate for every three counts, and
    a season only if the series spans two full cycles. If there are more than three covariates,
    score tests pick those to try. Leading zeros are skipped if chance would put so many in front
    less than once in 1,000 times.

    **Failures.** The leaderboard lists a model with lags as failed in these cases.

    - It is not identified.
    - Its mean intensity passes three times the largest count.
    - Under the log link, it is all but unstable, or its feedback exceeds 0.8 in size and has the
      opposite sign to its other lags. Such a model can fit a sample by chance, and then drifts
      away.
    - It feeds back counts while there is an exposure. It would trust a row of little exposure as
      much as any other.

    Without component models, a fit that is all but unstable, or that takes some rows to be always
    zero, is kept if it leads by far, with a warning. Steady growth and a closed season need such
    fits.

    **Penalties.** The best of many variants would win by chance too often. So 3 is added to the
    criterion for a link other than the first, and for each hurdle, season or covariate in a zero
    form that the search finds. A choice of k among p covariates adds twice the log of the number of
    such choices, as in the extended BIC. The leaderboard's ``score`` is without these additions.

    **Weights.** A model's log weight is minus half its criterion, plus a term for the ranked
    probability score of its 12-step forecasts from up to 40 origins in the training rows. A model
    with lags has 5 taken from its log weight, to offset having been picked from many candidates. It
    loses more if the series seems to have a change point, which it cannot follow. Where component
    models compete on rows shorter than a day, the criterion counts a whole day as one row, since
    the next hour says little of the weeks ahead.

    Under cross-validation the weight is exp(-t * t / 2) instead, where t is the paired t statistic
    against the best model. Either way, a component model keeps at least a tenth of the weight,
    unless ``n_average`` is 1.

    **In a panel**, one component model serves all series. A series also gets a search of models
    with lags if its residuals are clearly autocorrelated or underdispersed. Under cross-validation
    every series gets one, which is far slower.

    References
    ----------
    Buckland, Burnham and Augustin (1997). Model selection: an integral part of inference.
    *Biometrics* 53.

    Chen and Chen (2008). Extended Bayesian information criteria for model selection with large
    model spaces. *Biometrika* 95.

    Examples
    --------
    The search finds the model that the series was simulated from.

    >>> from skcount import INGARCH, AutoINGARCH
    >>> y = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.6}).simulate(2000, random_state=0)[0]
    >>> best = AutoINGARCH().fit(y=y).best_estimator_
    >>> best.past_obs, best.family, best.link
    (1, 'poisson', 'identity')
    """

    _chooses_covariates = True
    # For models that were saved without these arguments.
    components, trials, censored, holidays = True, None, None, None

    def __init__(
        self,
        *,
        period: float | Sequence[float] | None = None,
        criterion: str = "hqic",
        cv: int = 3,
        horizon: int = 1,
        n_average: int = 3,
        max_order: int = 2,
        families: Sequence[str] = ("nbinom1", "nbinom", "poisson", "doublepoisson"),
        links: Sequence[str] = ("identity", "log"),
        zero_inflation: bool | Sequence[ZeroForm | None] = True,
        components: bool = True,
        skip: int | str = "auto",
        mean_columns: Any = None,
        exposure: Any = None,
        trials: Any = None,
        censored: Any = None,
        holidays: Any = None,
        random_state: Seed = 0,
    ) -> None:
        self.period = period
        self.criterion = criterion
        self.cv = cv
        self.horizon = horizon
        self.n_average = n_average
        self.max_order = max_order
        self.families = families
        self.links = links
        self.zero_inflation = zero_inflation
        self.components = components
        self.skip = skip
        self.mean_columns = mean_columns
        self.exposure = exposure
        self.trials = trials
        self.censored = censored
        self.holidays = holidays
        self.random_state = random_state

    def _settings(self) -> PoolingSettings:
        """Check all the arguments, and return those that a panel needs to fit series together."""
        limits.choice("criterion", self.criterion, _CRITERIA)
        # The caps on cv and max_order only refuse values that no search could use.
        limits.whole("cv", self.cv, 1, 1000)
        limits.whole("horizon", self.horizon, 1)
        limits.whole("n_average", self.n_average, 1)
        limits.whole("max_order", self.max_order, 0, 50)
        limits.flag("components", self.components)
        for name, values, options in (
            (
                "families",
                self.families,
                FAMILIES if self.trials is None else FAMILIES | BOUNDED_FAMILIES,
            ),
            ("links", self.links, LINKS),
        ):
            for value in _as_tuple(values) or [None]:
                limits.choice(f"An entry of {name}", value, options)
        read_periods("period", self.period)
        skip = None
        if not (isinstance(self.skip, str) and self.skip == "auto"):
            skip = limits.whole("skip, unless 'auto',", self.skip, 0)
        columns = read_columns(self.mean_columns, self.exposure, self.censored)
        if self.trials is not None:
            bounded = INGARCH(family="binomial", trials=self.trials, exposure=self.exposure)
            columns = columns._replace(exposure=settings_of(bounded).exposure)
        forms = self._zero_forms() or ()
        if columns.mean is not None:  # Otherwise it reads all the columns anyway.
            read = [c for form in forms if form is not None for c in form.required_columns()]
            columns = columns._replace(zeros=tuple(dict.fromkeys(read)))
        needs_lags = None in map(component_zeros, forms)
        plan = self._plan()
        if (plan is None or needs_lags) and self.holidays is not None:
            raise ValueError(
                "Only component models know holidays, and these arguments rule them out. Use the "
                "default components, families, links, zero_inflation and trials, or give holidays "
                "as a column of X."
            )
        always_searches = self.criterion not in PENALTIES or needs_lags or len(forms) > 1
        return PoolingSettings(columns, plan, skip, self.max_order, always_searches, needs_lags)

    def _zero_forms(self) -> GivenForms | None:
        """The zero forms that the user allows, or None if the search is to find one."""
        given = self.zero_inflation
        if isinstance(given, numbers.Real | np.bool_):
            return None if limits.flag("zero_inflation", given) else (None,)
        if not (isinstance(given, list | tuple) and given):
            raise ValueError(
                f"zero_inflation is {given!r}. Give True, False or a list of the zero forms to "
                "choose among, such as [None, ConstantZeros()]."
            )
        return tuple(map(read_zero_form, given))

    def _periods(self) -> tuple[float, ...] | None:
        return None if self.period is None else read_periods("period", self.period)

    def _space(self, periods: tuple[float, ...]) -> Space:
        families = _as_tuple(self.families)
        if self.trials is not None:
            families = tuple(filter(BOUNDED_FAMILIES.get, families)) or ("betabinomial", "binomial")
        return Space(periods, self.max_order, families, _as_tuple(self.links), self._zero_forms())

    def _structures(self) -> tuple[Structure, ...]:
        return component_structures(self._space(())) if self.components else ()

    def _plan(self) -> Plan | None:
        structures = self._structures()
        return (
            Plan(structures, self._periods(), {}, read_holidays(self.holidays))
            if structures
            else None
        )

    def _scorer(self, series: PlacedSeries, has_rivals: bool) -> CandidateScorer:
        ahead = Ahead(self.horizon, _VALIDATION_PATHS, self._randomness.seed())
        return CandidateScorer(
            series.record, self.criterion, self.cv, ahead, series.skip, has_rivals
        )

    def _search(
        self, series: PlacedSeries, scorer: CandidateScorer, rival_score: float, is_pooled: bool
    ) -> list[Entry]:
        """Run the stepwise search, and return the models with lags that it tried, the best first.

        ``rival_score`` is the best score of a component model, by which the search may give up
        early. ``is_pooled`` says whether the series belongs to a panel that has learnt a prior.
        """
        record, columns = series.record, series.record.roles.columns
        common = CommonArguments(
            columns.mean,
            None if self.trials else columns.exposure,
            series.skip,
            self.trials,
            columns.censored,
        )
        periods = self._periods()
        space = self._space(calendar_periods(record.axis) if periods is None else periods)
        # What a panel knows of a covariate is not for one series' few counts to overrule.
        space = space._replace(keeps_covariates=columns.mean is not None or is_pooled)
        search = Stepwise(record, space, common, scorer)
        search.run(rival_score)
        # The first candidate usually has all the covariates, so its notes name any redundant ones.
        notes = next(iter(search.scored_fits.values())).notes
        entries = []
        for candidate, name in search.names.items():
            if (scored := search.scored_fits.get(candidate)) is None:
                entries.append(Entry(name, failure=search.failures[candidate]))
            else:
                if notes and is_pooled:
                    fault = "The series alone cannot tell a covariate's effect, and its panel can."
                    scored = scored._replace(fault=fault, extra_penalty=math.inf)
                entries.append(Entry(name, scored._replace(notes=notes), scored.fault))
        return sorted(entries, key=lambda entry: entry.sort_key)

    def _adopt(self, series: PlacedSeries, models: ComponentFit | None, search: bool) -> list[Note]:
        """Set the fitted state and the leaderboard, and return what deserves a warning.

        ``models`` are the series' fitted component models, if it has any. With ``search`` they
        compete with models with lags. Without it, they keep the weights that their panel gave them.
        """
        members = () if models is None else models.members()
        if search or models is None:
            entries = self._chosen(series, members, models)
        else:
            entries = [
                Entry(member.title, as_fitted(member, self.criterion), weight=weight)
                for member, weight in zip(members, models.pool.weights.tolist(), strict=True)
            ]
        self._data, self._fit = Data.of(series.record), ensemble_of(entries)
        self._board = [entry.row() for entry in (*entries, *self._passed_over(models))]

        scored = max(entries, key=lambda entry: entry.weight).scored
        assert scored is not None
        if isinstance(scored.fitted, IngarchFit) and scored.objective is not None:
            return scored.notes + fit_warnings(scored.fitted, scored.objective, series.record)[:1]
        notes = notes_on(series)
        with_lags = [entry.scored for entry in entries[len(members) :] if entry.scored]
        if with_lags and not (models and models.pool.shares):
            notes = with_lags[0].notes + notes  # Alone, a redundant covariate is so in any model.
        return notes

    def _passed_over(self, models: ComponentFit | None) -> list[Entry]:
        """The component models that a panel weighed, and fitted to none of its series."""
        if models is None:
            return []
        used = {prior.structure.kind for prior in models.pool.priors}
        frame, changes = models.pool.frame, models.has_change_points
        return [
            Entry(title_of(structure._replace(changes=changes), frame), failure=PASSED_OVER)
            for structure in self._structures()
            if structure.kind in models.pool.shares and structure.kind not in used
        ]

    def _chosen(
        self, series: PlacedSeries, members: Sequence[ComponentFit], models: ComponentFit | None
    ) -> list[Entry]:
        """The component models and those that the search tries, with their weights."""
        scorer = self._scorer(series, has_rivals=bool(members))
        scorer.warn_if_censored()
        component_entries = [
            Entry(_name_of(member, series), scorer.of_components(member)) for member in members
        ]
        with_lags, is_pooled = [], models is not None and bool(models.pool.shares)
        if self._settings().tries_lags(series.record):
            rival_score = min((entry.score for entry in component_entries), default=math.inf)
            with_lags = self._search(series, scorer, rival_score, is_pooled)
        finalists = finalists_of(with_lags, series.record, self.n_average, scorer.has_rivals)
        shortlist = component_entries + finalists
        log_weights = log_weights_of(shortlist, self.criterion, series.record, series.alone())
        if models is not None and models.pool.shares:  # The panel's weights are the prior.
            for i, weight in enumerate(models.pool.weights):
                log_weights[i] += np.log(weight)
        weigh(shortlist, log_weights, self.n_average)
        return component_entries + with_lags

    def _with_lags(self) -> FittedModel:
        """The fitted state of the best model with lags, for a result that only such a model has.

        If a component model leads, the search is run on the training rows without rivals, and a
        warning says which model answers.
        """
        model = self._fitted
        members = model.ensemble.members
        component_fits = [member for member in members if isinstance(member, ComponentFit)]
        if not component_fits:
            return model
        if isinstance(model.leader, IngarchFit):
            return model.with_fit(Ensemble((model.leader,)))
        found, arguments = (
            _BEST_WITH_LAGS.setdefault(component_fits[0], {}),
            repr(self.get_params()),
        )
        if arguments not in found:
            series = component_fits[0].series(
                [model.record._replace(blocks=model.record.blocks[:1])]
            )[0]
            scorer, is_pooled = (
                self._scorer(series, has_rivals=False),
                bool(component_fits[0].pool.shares),
            )
            found[arguments] = self._search(series, scorer, math.inf, is_pooled)[0]
        best = found[arguments]
        warn(
            f"This needs a model with lags, and the best model is {model.leader.title}. The "
            f"result is that of the best one with lags: {best.name}.",
            ModelWarning,
        )
        return model.with_fit(Ensemble((best.member.refiltered(self._data),)))

    @property
    def leaderboard_(self) -> pd.DataFrame:
        """A DataFrame with a row for each candidate, the one with the most weight first.

        The columns are ``model``, a description in words; ``n_params`` and ``loglik``; ``score``,
        the criterion, where lower is better; ``weight`` in the forecasts; and ``failure``, the
        reason why it was not used, if there is one.
        """
        self._check_fitted()
        table = pd.DataFrame(self._board, columns=COLUMNS)
        if (table["failure"] == PASSED_OVER).any():  # Its blank must not make the others floats.
            table = table.astype({"n_params": "Int64"})
        return table.sort_values(
            ["weight", "score"], ascending=[False, True], kind="stable"
        ).reset_index(drop=True)

    @property
    def best_estimator_(self) -> INGARCH:
        """The model with the most weight, as a fitted estimator of its own."""
        model = self._fitted
        estimator: INGARCH
        if isinstance(model.leader, ComponentFit):
            columns = model.record.roles.columns
            estimator = estimator_like(model.leader, columns, self.random_state, clone(self))
        else:
            estimator = estimator_of(LagModel.of(model).design, self.random_state)
        set_fit(estimator, self._data, self._fit.leader_alone(self._data))
        return estimator


_CRITERIA = (*PENALTIES, *(rule for rule in RULES if rule != IMPROPER_RULE))


def _name_of(member: ComponentFit, series: PlacedSeries) -> str:
    """A component model's title, with a description."""
    structure, roles = member.prior.structure, series.record.roles
    drivers = ["smoothed past counts"] if structure.memories else []
    if structure.trend:
        drivers.append("their trend")
    columns = list(terms_by_column(roles, series.record.schema))
    drivers += causes(member.pool.frame.periods, columns)
    return described(member.title, drivers, zero_form_of(structure))


def _as_tuple(values: Any) -> tuple[Any, ...]:
    return values if isinstance(values, tuple) else tuple(as_labels(values))
