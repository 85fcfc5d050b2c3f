"""A mixture of any of the estimators."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import BaseEstimator, clone

from .. import _limits as limits
from .._core.conditional import Conditional
from .._core.counterfactual_paths import DEFAULT_PATHS
from .._core.decomposition import averaged_decomposition
from .._core.inference import Summary, format_summary
from .._core.mixed_forecast import common_rows, mixture_of
from .._core.randomness import paths_to_draw, seed_of
from .._data.time_slices import Timeline, timeline_of
from .._data.updating import UpdateRules
from .._estimator import CountModel, ManySeries
from .._pipelines import (
    conditional_of,
    counterfactual_of,
    decomposition_of,
    effects_of,
    first_model,
    fit_any,
    has_many_series,
    unwrap,
    unwrap_for_forecast,
    updated_copy,
)
from .._state import FORMAT, check_format
from .._typing import Counts, Covariates, Estimator, Seed
from ..counterfactuals import Counterfactual, Observed, with_observed
from ..distribution import CountForecast
from ..exceptions import DataWarning, collected, warn
from ..kernels.records import Floats
from ..panel import Panel
from .mixed_model import MixedModel, check_common_rows

#: Stacking holds out this share of the rows, at the end, and at least this many. Both were set by
#: hand. Holding out more would score members that were fitted to much less than they finally get,
#: and holding out fewer would leave the weights to the prior.
_HELD_OUT, _FEWEST_HELD_OUT = 0.25, 4
#: The Dirichlet prior counts this many rows in favour of each member, so that none is dropped by
#: chance. One row is Laplace's rule of succession.
_PRIOR_ROWS = 1.0
#: Stacking's EM algorithm ends when no weight moves by more than this, or after this many steps. EM
#: crawls where members are alike, but a step is cheap. Only the orders of magnitude matter.
_TOLERANCE, _MOST_STEPS = 1e-7, 5000


class CountEnsemble(CountModel, BaseEstimator):
    """The mixture of several estimators' predictive distributions, also called a linear pool.

    Each simulated path comes from one member, for all steps and series, so sums keep that member's
    dependence. Results cover the rows and series that all members can predict.

    Parameters
    ----------
    estimators : list of (str, estimator)
        The members, each with a name: any skcount estimators, or pipelines that end in them. If the
        data have several series, a model of one series is put into a :class:`Panel`. ``set_params``
        reaches the members by their names.
    weights : sequence, dict or "stacked", optional
        The members' weights, which are equal by default. Given ones are scaled to sum to 1.

        "stacked" learns them. It fits the members to the first three quarters of the rows, finds
        the weights with the best log score on the rest, and fits the members again to all rows. A
        Dirichlet prior counts one more row in favour of each member, so no weight is 0, and with
        few rows the weights stay nearly equal.
    horizon : int, default 1
        The number of steps ahead at which stacking scores the members.
    random_state : int, Generator or None, default 0
        Seeds forecasts that are given no seed.

    Attributes
    ----------
    estimators_ : dict
        The fitted members, by name.
    weights_ : Series
        The weight of each member, by name.

    See Also
    --------
    AutoINGARCH : Chooses and averages models of one series by itself.

    References
    ----------
    Yao, Vehtari, Simpson and Gelman (2018). Using stacking to average Bayesian predictive
    distributions. *Bayesian Analysis* 13.

    Examples
    --------
    >>> from skcount import INGARCH, CountEnsemble
    >>> low, high = (INGARCH(0, 0, fixed={"intercept": mean}) for mean in (2.0, 6.0))
    >>> model = CountEnsemble([("low", low), ("high", high)], weights=[3, 1]).fit(y=[1, 4, 2])
    >>> model.forecast(2).mean().tolist()
    [3.0, 3.0]
    """

    _shown = ("weights_",)
    _default_paths = 2000  # Each of two members then draws as many as a panel does alone.

    def __init__(
        self,
        estimators: Sequence[tuple[str, Estimator]],
        weights: Sequence[float] | Mapping[str, float] | str | None = None,
        *,
        horizon: int = 1,
        random_state: Seed = 0,
    ) -> None:
        self.estimators = estimators
        self.weights = weights
        self.horizon = horizon
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return "estimators_" in self.__dict__

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "attributes": dict(self.__dict__)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])

    def _members(self) -> dict[str, Any]:
        pairs = self.estimators
        is_list = isinstance(pairs, list | tuple) and len(pairs) > 0
        if not (
            is_list and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs)
        ):
            raise ValueError(
                "estimators must be a list of (name, estimator) pairs, such as "
                "[('auto', AutoINGARCH()), ('lags', INGARCH())]."
            )
        names = [name for name, _ in pairs]
        for name in names:
            is_taken = name in self._get_param_names() or names.count(name) > 1
            if not isinstance(name, str) or "__" in name or is_taken:
                raise ValueError(
                    f"A member is named {name!r}. Give each a text of its own, which has no '__' "
                    "and is not an argument's name."
                )
        return dict(pairs)

    def _members_if_valid(self) -> dict[str, Any]:
        try:
            return self._members()
        except ValueError:  # It is for fit to refuse bad arguments.
            return {}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The ensemble's arguments.

        Parameters
        ----------
        deep : bool, default True
            Whether to add each member under its name, and its arguments as ``<name>__<argument>``.

        Returns
        -------
        dict
            The values, by name.
        """
        params: dict[str, Any] = super().get_params(deep=False)
        members = self._members_if_valid() if deep else {}
        for name, member in members.items():
            params[name] = member
            params |= {f"{name}__{key}": value for key, value in member.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set the ensemble's arguments, replace members, or set their arguments.

        Parameters
        ----------
        **params : dict
            The new values, under the names that ``get_params`` gives.

        Returns
        -------
        self
            The ensemble.
        """
        self.estimators = params.pop("estimators", self.estimators)
        members = self._members_if_valid()
        if params.keys() & members.keys():
            self.estimators = [(name, params.pop(name, member)) for name, member in members.items()]
        return super().set_params(**params)

    @property
    def _fitted(self) -> Any:
        self._check_fitted()
        return MixedModel(list(self.estimators_.values()), self._weights, self._randomness)

    @property
    def _reader(self) -> Any:
        return self._fitted.members[0]

    @property
    def weights_(self) -> pd.Series:
        """Each member's weight."""
        self._check_fitted()
        return pd.Series(self._weights, list(self.estimators_), name="weight", copy=True)

    def fit(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Fit every member to the same data, and set the weights.

        Parameters
        ----------
        X, y : optional
            The covariates and the counts, in any form that all members take. See
            :meth:`INGARCH.fit` for one series, and :meth:`Panel.fit` for several. Only X may be
            left out.

        Returns
        -------
        self
            The fitted ensemble.
        """
        members, many = self._members(), has_many_series(self, "A CountEnsemble")
        self._randomness.seed()
        horizon = limits.whole("horizon", self.horizon, 1)
        with collected():  # The members warn of the input.
            data = timeline_of(X, y, many)
        members = {name: for_series(member, data.has_many) for name, member in members.items()}
        if data.has_many and not data.is_long and len(getattr(y, "shape", ())) < 2:
            X, y = data.X, data.y
        if isinstance(self.weights, str):
            limits.choice("weights, as text,", self.weights, ["stacked"])
            weights = _stacked(list(members.values()), data, horizon)
        else:
            weights = _given_weights(self.weights, list(members))
        fitted = {name: fit_any(clone(member), X, y) for name, member in members.items()}
        self.estimators_, self._weights = fitted, weights
        return self

    def _update(self, X: Any, y: Any, rules: UpdateRules) -> Self:
        self._check_fitted()
        # If a member refuses the rows, the others' warnings are void.
        with collected() as messages:
            members = self.estimators_.items()
            updated = {name: updated_copy(member, X, y, rules) for name, member in members}
        for message in dict.fromkeys(messages):
            warn(message, DataWarning)
        self.estimators_ = updated
        return self

    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
    ) -> CountForecast:
        """The distribution of the next h counts: the mixture of the members' forecasts.

        Parameters
        ----------
        h : int
            The number of steps.
        X : DataFrame or array, optional
            The future covariates, as the members take them.
        n_paths : int, optional
            The number of simulated paths, which the members share out by weight; 2,000 by default.
        random_state : int or Generator, optional
            Seeds the paths. By default the estimator's ``random_state`` is used.

        Returns
        -------
        CountForecast
            The distributions, indexed by time or by (series, time).
        """
        model, h = self._fitted, limits.whole("h", h, 1)
        n_paths = model.randomness.n_paths(n_paths, h)
        size, remedy = h * len(model.series) * len(model.members), "Forecast fewer steps."
        limits.room_for("Members times series times steps", size, limits.PER_DISTRIBUTION, remedy)
        seed = model.randomness.seed(random_state)
        parts: list[CountForecast] = []
        for member, n in zip(model.members, paths_to_draw(model.weights, n_paths), strict=True):
            inner, seen = unwrap_for_forecast(member, X, h)
            parts.append(inner.forecast(h, seen, n_paths=n, random_state=seed + len(parts)))
        check_common_rows(parts)
        _, record = next(iter(model.series.values()))
        return mixture_of(parts, model.weights, record.axis, n_paths, seed)

    def simulate(
        self, n: int, X: Covariates | None = None, n_paths: int = 1, random_state: Seed = None
    ) -> np.ndarray:
        """Simulate new series or panels, each from a member that is drawn by weight.

        Parameters
        ----------
        n : int
            The length of each series.
        X : DataFrame or array, optional
            The covariates of the n rows.
        n_paths : int, default 1
            The number of series, or of panels.
        random_state : int or Generator, optional
            Seeds the simulation. By default, each call gives different counts.

        Returns
        -------
        ndarray of int
            The counts, of shape (n_paths, n) for one series and (n_paths, n, series) for several.
        """
        model, rng = self._fitted, np.random.default_rng(seed_of(random_state))
        shares = rng.multinomial(limits.whole("n_paths", n_paths, 1), model.weights)
        parts = []
        for member, share in zip(model.members, shares.tolist(), strict=True):
            if share:
                inner, seen = unwrap(member, X, CountModel)
                parts.append(inner.simulate(n, seen, share, rng))
        return rng.permutation(np.concatenate(parts))

    def effects(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """The effects of the covariates in each member.

        They are not averaged, since members may read different columns and measure effects in
        different ways.

        Parameters
        ----------
        level, kind : optional
            The coverage of the intervals and how they are estimated, as for
            :meth:`INGARCH.effects`.

        Returns
        -------
        DataFrame
            The members' tables from :meth:`INGARCH.effects`, under a first index level ``member``.
        """
        self._check_fitted()
        members = self.estimators_.items()
        tables = {name: effects_of(member, level, kind) for name, member in members}
        return pd.concat(tables, names=["member"])

    def counterfactual(
        self,
        X: Covariates | None,
        start: Any,
        n_paths: int | None = None,
        random_state: Seed = None,
        *,
        kind: str | None = None,
    ) -> Counterfactual:
        """What the known counts from ``start`` on would have been, had the covariates been X.

        Parameters
        ----------
        X, start
            The covariates as they would have been, and the first row to forecast. See
            :meth:`INGARCH.counterfactual`.
        n_paths : int, optional
            The number of simulated paths, which the members share out by weight; 4,000 by default.
        random_state : int or Generator, optional
            Seeds the paths. By default the estimator's ``random_state`` is used.
        kind : str, optional
            How each member estimates the uncertainty of its parameters, as for
            :meth:`INGARCH.covariance`.

        Returns
        -------
        Counterfactual
            The mixture of the members' counterfactuals.
        """
        model = self._fitted
        n_paths = DEFAULT_PATHS if n_paths is None else limits.whole("n_paths", n_paths, 1)
        seed, sizes = model.randomness.seed(random_state), paths_to_draw(model.weights, n_paths)
        parts = [
            counterfactual_of(member, X, start, n, seed + i, kind)
            for i, (member, n) in enumerate(zip(model.members, sizes, strict=True))
        ]
        check_common_rows(parts)
        _, record = next(iter(model.series.values()))
        mixed = mixture_of(parts, model.weights, record.axis, n_paths, seed)
        # A count that any member takes for a lower bound is treated as one.
        known = [
            [part.observed[mixed.index], part.observed_variance[mixed.index]] for part in parts
        ]
        return with_observed(mixed, Observed(*np.max(known, axis=0)))

    def decompose(
        self, X: Covariates | None = None, y: Counts | None = None, *, h: int | None = None
    ) -> pd.DataFrame:
        """Split each row's mean into a level and the factors that multiply it.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``, whose means are then split. By default, the training rows.
        h : int, optional
            Split the means of ``forecast(h, X)`` instead.

        Returns
        -------
        DataFrame
            As for :meth:`INGARCH.decompose`. Each factor is the weighted geometric mean of the
            members' factors, and the level is what they leave of the mixture's mean.
        """
        tables = [decomposition_of(member, X, y, h) for member in self._fitted.members]
        means = (self.one_step(X, y) if h is None else self.forecast(h, X)).mean()
        return averaged_decomposition(tables, self._weights, means)

    def summary(self) -> Summary:
        """Each member's weight, and its mean one-step log probability on the training rows.

        Returns
        -------
        str
            The text. Its ``table`` attribute is a DataFrame with a row for each member, whose
            columns include ``weight`` and ``score``.
        """
        logs = _log_probabilities(self._fitted.members, None, None, horizon=1)
        table = self.weights_.to_frame().assign(score=logs.mean(axis=1), note="")
        facts = [f"{logs.shape[1]} counts; the mixture scores {self.score():.4f}"]
        return format_summary("CountEnsemble", facts, table, ["For estimates, see estimators_."])


def for_series(estimator: Estimator, many: bool, progress: bool = False) -> Estimator:
    """The estimator, in a panel if there are ``many`` series and it takes only one."""
    if not many or isinstance(first_model(estimator, "A Panel"), ManySeries | CountEnsemble):
        return estimator
    return Panel(estimator, progress=progress)


def _given_weights(weights: Any, names: list[str]) -> Floats:
    if weights is None:
        weights = [1.0] * len(names)
    if isinstance(weights, Mapping | pd.Series):
        weights = [weights[name] for name in names] if set(weights.keys()) == set(names) else []
    if np.ndim(weights) != 1 or len(weights) != len(names):
        raise ValueError(f"weights must have one number for each of {names}, or be 'stacked'.")
    values = np.array([limits.number("A weight", weight, 0.0) for weight in weights])
    if not values.any():
        raise ValueError("All weights are 0. Give some member a positive one.")
    return values / values.sum()


def _log_probabilities(members: Sequence[Any], X: Any, y: Any, horizon: int) -> Floats:
    """The log probabilities of the observed counts that all members predict.

    The result is (members, counts). A count that any member takes for a lower bound is scored as
    one by all, since their scores would otherwise not be comparable.
    """
    parts = [conditional_of(member, X, y, horizon) for member in members]
    common = Conditional.mixed(parts, np.full(len(parts), 1.0 / len(parts)))
    if not common.is_scored("log").any():
        return np.empty((len(parts), 0))
    logs = []
    for part, rows in zip(parts, common_rows([part.distribution for part in parts]), strict=True):
        of_member = common._replace(distribution=part.distribution.take(rows))
        logs.append(-of_member.scores("log")[common.is_scored("log")])
    return np.array(logs)


def _stacked(members: list[Any], data: Timeline, horizon: int) -> Floats:
    """The weights that give the held-out rows the best log score (Yao and others, 2018).

    They maximise ``sum_t log(sum_k w_k p_kt) + _PRIOR_ROWS * sum_k log(w_k)``, where ``p_kt`` is
    member k's probability of count t. Each step of the EM algorithm shares out every count among
    the members, by their posterior probabilities, and sets the weights to the shares.
    """
    n_rows = len(data.times)
    split = n_rows - max(round(_HELD_OUT * n_rows), _FEWEST_HELD_OUT + horizon - 1)
    if split < _FEWEST_HELD_OUT:
        raise ValueError(f"{n_rows} rows are too few to hold some out. Give the weights.")
    with collected():  # The fit to all rows gives the warnings that matter.
        X, y = data.begun(0, split, split)
        fitted = [fit_any(clone(member), X, y) for member in members]
        logs = _log_probabilities(fitted, *data.begun(split, n_rows, split), horizon)
    logs = logs[:, np.isfinite(logs).any(axis=0)]
    if not logs.size:
        warn(
            f"The last {n_rows - split} rows, which stacking holds out, have no count to score, so "
            "the weights are equal. Drop those rows, or give the weights.",
            DataWarning,
        )
    weights = np.full(len(members), 1.0 / len(members))
    for _ in range(_MOST_STEPS):
        counts = softmax(logs + np.log(weights)[:, None], axis=0).sum(axis=1) + _PRIOR_ROWS
        weights, earlier = counts / counts.sum(), weights
        if np.abs(weights - earlier).max() < _TOLERANCE:
            break
    return weights
