"""The estimator that chooses its own model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._model.doubts import Note, doubts
from .._model.ensemble import Ensemble
from .._model.member import Member
from .._model.randomness import Ahead
from .._model.settings import Settings
from .._typing import Seed
from ..base import CountEstimator, set_fitted_model
from ..data.cycles import calendar_periods
from ..data.labels import as_labels
from ..data.record import Record
from ..engine.estimation import Options
from ..engine.layout import FAMILIES, Spec
from ..engine.scores import RULES
from ..ingarch import INGARCH
from ..kernels import newton
from .candidates import Shared, estimator_of, launch
from .judging import PENALTIES, Judge, evidence
from .stepwise import Space, Stepwise

_LEAST_WEIGHT = 0.02


class AutoINGARCH(CountEstimator):
    """Chooses orders, family, link, seasonality and zero form, and averages the best models.

    The search is stepwise. It starts from a static model, makes one change at a time, starts each
    fit from its neighbour's estimates, and tries only models that the series can support. Short
    series also get exponential smoothing with preset coefficients. Predictions are a mixture;
    ``params_``, ``summary`` and the rest describe the model with the most weight.

    Parameters
    ----------
    period : float or sequence of float, optional
        The lengths of seasonal cycles, in rows. By default they follow from a date or period index,
        and other series have none. 1 means none.
    criterion : str, default "hqic"
        "aic", "aicc", "bic" or "hqic" (Hannan-Quinn, between AIC and BIC); or a proper rule that
        :func:`skcount.metrics.count_scorer` takes, for time-series cross-validation.
    cv : int, default 3
        For a scoring rule, the number of expanding windows, which together test the second half.
    horizon : int, default 1
        For a scoring rule, how far ahead it scores.
    n_average : int, default 3
        The most models to average. With 1, all predictions come from the best model alone.
    max_order : int, default 2
        The most consecutive lags of each kind. With 0, all models are static.
    families : sequence of str, default ("nbinom1", "nbinom", "poisson", "doublepoisson")
        The search starts with the first.
    links : sequence of str, default ("identity", "log")
        The search starts with the first.
    zero_inflation : bool, default True
        Whether to try zero forms.
    skip : "auto" or int, default "auto"
        Leading rows to leave out. "auto" leaves out leading zeros that are too many for chance,
        such as those from before a product was on sale.
    mean_columns, exposure, random_state
        As for :class:`INGARCH`. Every candidate has all the covariates.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> y = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.6}).simulate(2000, random_state=0)[0]
    >>> best = AutoINGARCH().fit(y=y).best_estimator_
    >>> best.past_obs, best.family, best.link
    (1, 'poisson', 'identity')
    """

    _default_paths = 1000
    #: Set by a panel, which weighs the candidates of all its series together afterwards.
    _undecided = False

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
        zero_inflation: bool = True,
        skip: int | str = "auto",
        mean_columns: Any = None,
        exposure: Any = None,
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
        self.skip = skip
        self.mean_columns = mean_columns
        self.exposure = exposure
        self.random_state = random_state

    def _settings(self) -> Settings:
        """The settings of the simplest candidate, which reads the same columns as the others."""
        limits.choice("criterion", self.criterion, _CRITERIA)
        limits.whole("cv", self.cv, 1, 1000)
        limits.whole("horizon", self.horizon, 1)
        limits.whole("n_average", self.n_average, 1)
        limits.whole("max_order", self.max_order, 0, 50)
        limits.flag("zero_inflation", self.zero_inflation)
        for name, values, options in (
            ("families", self.families, FAMILIES),
            ("links", self.links, ("identity", "log")),
        ):
            for value in _as_tuple(values) or [None]:
                limits.choice(f"An entry of {name}", value, options)
        for period in _as_tuple(self.period):
            if period != 1:
                limits.number("period", period, 2.0)
        skip = (
            0
            if isinstance(self.skip, str) and self.skip == "auto"
            else limits.whole("skip, unless 'auto',", self.skip, 0)
        )
        return Settings(
            _STATIC, _OPTIONS, mean_columns=self.mean_columns, exposure=self.exposure, skip=skip
        )

    def _fit_record(self, settings: Settings, record: Record) -> list[Note]:
        first, began = launch(record.training.y) if self.skip == "auto" else (settings.skip, True)
        skip = first if began else 0
        periods = (
            calendar_periods(record.axis)
            if self.period is None
            else tuple(float(own) for own in _as_tuple(self.period) if own != 1)
        )
        space = Space(
            periods,
            self.max_order,
            _as_tuple(self.families),
            _as_tuple(self.links),
            self.zero_inflation,
        )
        shared = Shared(
            None if self.mean_columns is None else _as_tuple(self.mean_columns), self.exposure, skip
        )
        judge = Judge(
            record, self.criterion, self.cv, Ahead(self.horizon, 200, self._randomness.seed()), skip
        )
        search = Stepwise(
            record, space, shared, judge, first if self.criterion in PENALTIES else skip
        )
        search.run()
        level, handover = (search.level() if self.n_average > 1 else None) or (None, np.zeros(1))

        verdicts, best = search.verdicts, search.verdicts[search.best]
        ranked = sorted(
            verdicts, key=lambda candidate: (candidate == level, verdicts[candidate].score)
        )
        board: list[dict[str, Any]] = []
        members: list[Member] = []
        kept = dict.fromkeys((candidate.kind for candidate in ranked), 0)
        for candidate in ranked:
            verdict, result = verdicts[candidate], verdicts[candidate].fitted.estimate
            kept[candidate.kind] += 1
            member = len(members) if kept[candidate.kind] <= self.n_average else -1
            members += [verdict.fitted] * (member >= 0)
            board.append(
                {
                    "model": search.names[candidate],
                    "n_params": verdict.fitted.n_free,
                    "loglik": result.loglik,
                    "score": verdict.score,
                    "weight": 0.0,
                    "failure": "" if result.status == newton.CONVERGED else "did not converge",
                    "kind": candidate.kind,
                    "evidence": evidence(verdict, best) if candidate != level else -math.inf,
                    "member": member,
                }
            )
        board += [
            {"model": search.names[candidate], "weight": 0.0, "failure": why, "member": -1}
            for candidate, why in search.failures.items()
        ]
        notes = best.notes + doubts(best.fitted, best.objective)[:1]
        self._record, self._ensemble, self._board = (
            record,
            Ensemble(tuple(members), np.ones(len(members)), handover),
            board,
        )
        if not self._undecided:
            self._decide({})
        return notes

    def _evidence_by_kind(self) -> dict[str, float]:
        """The log weight of the best candidate of each kind."""
        rows = [row for row in self._board if row["member"] >= 0 and row["evidence"] > -math.inf]
        return {row["kind"]: row["evidence"] for row in reversed(rows)}

    def _decide(self, log_prior: Mapping[str, float]) -> None:
        """Weigh the shortlist, with a prior over kinds of model, and keep the best few."""
        members, handover = self._ensemble.members, self._ensemble.handover
        rows = [row for row in self._board if row["member"] >= 0]
        ranked = sorted(
            ((row["evidence"] + log_prior.get(row["kind"], 0.0), -i) for i, row in enumerate(rows)),
            reverse=True,
        )
        chosen = [
            (rows[-i], math.exp(value - ranked[0][0])) for value, i in ranked[: self.n_average]
        ]
        chosen = [(row, weight) for row, weight in chosen if weight >= _LEAST_WEIGHT]
        chosen += [(rows[-1], 0.0)] if handover.any() else []
        total = sum(weight for _, weight in chosen)
        for row, weight in chosen:
            row["weight"] = weight / total
        weights = np.array([row["weight"] for row, _ in chosen])
        self._ensemble = Ensemble(
            tuple(members[row["member"]] for row, _ in chosen), weights, handover
        )
        self._board = [{name: row[name] for name in _COLUMNS if name in row} for row in self._board]
        self.__dict__.pop("_undecided", None)

    @property
    def leaderboard_(self) -> pd.DataFrame:
        """Every candidate with its score (lower is better), its one-step weight and any failure."""
        self._check_fitted()
        table = pd.DataFrame(self._board, columns=_COLUMNS)
        return table.sort_values(
            ["weight", "score"], ascending=[False, True], kind="stable"
        ).reset_index(drop=True)

    @property
    def best_estimator_(self) -> INGARCH:
        """The model with the most weight, as a fitted estimator of its own."""
        estimator = estimator_of(self._best.design, self.random_state)
        set_fitted_model(estimator, self._fitted._replace(ensemble=Ensemble((self._best,))))
        return estimator


_COLUMNS = ["model", "n_params", "loglik", "score", "weight", "failure"]
_CRITERIA = (*PENALTIES, *(rule for rule in RULES if rule != "normalized_squared_error"))
_STATIC, _OPTIONS = Spec(), Options("mle", 1, 0.0)


def _as_tuple(values: Any) -> tuple[Any, ...]:
    return values if isinstance(values, tuple) else tuple(as_labels(values))
