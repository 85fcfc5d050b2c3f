"""A local search among models with lags, in which every step can be taken back.

Each kind of step tries the neighbours of the best model so far, and the rounds go on until none of
them finds a better one.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.placing import Record
from .._ingarch.design import Design
from .._ingarch.fitted import IngarchFit
from ..kernels.families import BOUNDED_FAMILIES
from ..zeros import LogisticZeros, PeriodicZeros, SinusoidalZeros
from .candidates import (
    Candidate,
    CommonArguments,
    FoundZeros,
    Space,
    candidate_design,
    terms_by_column,
)
from .scoring import CandidateScorer, ScoredFit
from .screening import gains_in_mean, gains_in_zeros

#: Once it has tried dynamics, seasons and zeros, the search gives up if a component model's score
#: is still lower by this much for each count. Other lags or families are not expected to make up so
#: much. It was set by hand: a smaller gap saves time, but may give up on a winner.
_HOPELESS_GAP = 0.6
#: A series that can support fewer parameters than this gets no season, found zero form or second
#: lag. An INGARCH(1, 1) with a dispersion already has four.
_LEAST_BUDGET = 4
#: A search usually ends in its second or third round. This bounds the time of the others.
_MOST_ROUNDS = 4
#: A cycle of up to 13 rows, such as the weekdays, the months or the weeks of a quarter, may have a
#: parameter for each season. A longer one gets at most the six harmonics that such a cycle has.
_SHORT_CYCLE, _MOST_HARMONICS = 13, 6
#: A seasonal lag beyond this costs more to fit and to simulate than all other candidates. It admits
#: the 168 hours of a week, but not the 365 days of a year.
_LONGEST_LAG = 200
#: Up to this many covariates get a fit each. If there are more, score tests pick this many. It was
#: set by hand: more cost a fit each in every round, and fewer lean more on the tests.
_MOST_TRIED = 3
#: A candidate needs this many counts for each covariate term. With fewer, a fit comes so close to
#: the counts that no criterion is reliable. It was set by hand.
_COUNTS_PER_TERM = 3
#: The log of the prior odds against each departure from the plainest choice: about 4.5 to 1. There
#: are several ways to depart, and the best of them would otherwise win by chance too often. It was
#: set by hand, and a larger value would miss more real departures.
_LOG_ODDS_PER_DEPARTURE = 1.5


class Stepwise:
    """The search of one series. Call ``run``, and then read the results off its attributes.

    Attributes
    ----------
    best : Candidate
        The best candidate so far.
    names : dict
        The description of each candidate that was tried, in the order of trying.
    scored_fits, failures : dict
        By candidate, the ``ScoredFit`` of each that was fitted, and the reason for each that was
        not.
    positives, zeros, n : int
        The numbers of counts above zero, of zeros, and of both.
    budget : float
        The most parameters that the series can support, apart from covariates in the mean.
    cycles : list of float
        The periods that the counts span at least twice.
    terms : dict
        For each column of X in the mean, the positions of its terms.
    """

    def __init__(
        self, record: Record, space: Space, common: CommonArguments, scorer: CandidateScorer
    ) -> None:
        self.record, self.space, self.common, self.scorer = record, space, common, scorer
        y = record.training.y[common.skip :]
        self.positives, self.zeros = int(np.count_nonzero(y > 0)), int(np.count_nonzero(y == 0))
        self.n = self.positives + self.zeros
        # A rule of thumb: a parameter for every five counts above zero. Zeros tell less, so ten of
        # them count as one of those.
        self.budget = (self.positives + self.zeros / 10) / 5
        self.cycles = [period for period in space.periods if self.n >= 2 * period]
        self.scored_fits: dict[Candidate, ScoredFit] = {}
        self.failures: dict[Candidate, str] = {}
        self.names: dict[Candidate, str] = {}
        forms = space.zero_forms or (None,)
        first_form = None if None in forms else forms[0]
        self.best = Candidate(family=space.families[0], link=space.links[0], zeros=first_form)
        # This also refuses any form that names a column that X lacks.
        designs = [self._design(self.best._replace(zeros=form))[0] for form in forms]
        self.terms = terms_by_column(designs[0].roles, record.schema)

    def _design(self, candidate: Candidate) -> tuple[Design, str]:
        return candidate_design(candidate, self.common, self.record.schema)

    def _fit_of(self, candidate: Candidate) -> IngarchFit:
        fitted = self.scored_fits[candidate].fitted
        assert isinstance(fitted, IngarchFit)
        return fitted

    def attempt(self, candidate: Candidate, parent: Candidate | None = None) -> bool:
        """Fit and score a candidate, and return whether it has become the best.

        A candidate is passed over if it has been tried, or if the series cannot support it. Its fit
        starts from the estimates of ``parent``, or else of the best model.
        """
        if candidate in self.names:
            return False
        design, name = self._design(candidate)
        is_too_large = design.layout.size - len(design.roles.mean) > self.budget
        if self.scored_fits and (is_too_large or self._has_too_many_covariates(candidate)):
            return False
        self.names[candidate], before = name, self.best
        parent = parent if parent in self.scored_fits else before
        try:
            scored = self.scorer(design, self._fit_of(parent) if self.scored_fits else None)
        except ValueError as error:
            if not self.scored_fits:  # If the simplest model fails, the input is at fault.
                raise
            self.failures[candidate] = str(error)
            return False
        charge = self.scorer.in_score_units(self._log_prior_odds(candidate))
        scored = scored._replace(extra_penalty=scored.extra_penalty + charge)
        self.scored_fits[candidate] = scored
        if scored.sort_key < self.scored_fits[before].sort_key:
            self.best = candidate
        return self.best != before

    def _has_too_many_covariates(self, candidate: Candidate) -> bool:
        n_terms = sum(len(self.terms[column]) for column in self.terms.keys() - candidate.left_out)
        return not self.space.keeps_covariates and _COUNTS_PER_TERM * n_terms > self.n

    def _log_prior_odds(self, candidate: Candidate) -> float:
        """The log prior odds against a candidate, for its departures and its covariates.

        A departure is a link other than the first. In a zero form that the search has found, a
        hurdle, a season and each covariate are departures too.
        """
        n_departures = int(candidate.link != self.space.links[0])
        for_columns = self._log_subsets(len(candidate.left_out))
        if isinstance(zeros := candidate.zeros, FoundZeros):
            n_departures += zeros.hurdle + (zeros.period is not None) + len(zeros.columns)
            for_columns += self._log_subsets(len(zeros.columns))
        return _LOG_ODDS_PER_DEPARTURE * n_departures + for_columns

    def _log_subsets(self, size: int) -> float:
        """The log of the number of ways to choose this many of the columns.

        As a penalty, it makes each number of columns equally likely beforehand, as in the extended
        BIC (Chen and Chen, 2008).
        """
        return math.log(math.comb(len(self.terms), size))

    def _best_of(self, candidates: list[Candidate]) -> Candidate:
        """The best-scoring of these candidates, or the best of all if none could be fitted."""
        fitted = [candidate for candidate in candidates if candidate in self.scored_fits]
        return min(fitted or [self.best], key=lambda candidate: self.scored_fits[candidate].score)

    def run(self, rival_score: float = math.inf) -> None:
        """Search, starting from a static model.

        It first tries lags of one and the covariates. Each round then tries every kind of step,
        until a round changes nothing. ``rival_score`` is the best score of a component model, and
        the search gives up if it stays far behind that.
        """
        without_covariates = self.best._replace(left_out=frozenset(self.terms))
        if self._has_too_many_covariates(self.best):
            self.best = without_covariates
        self.attempt(self.best)
        if self.positives == 0:
            return
        if not self.space.keeps_covariates:
            self.attempt(without_covariates)
        if self.space.max_order:
            self.attempt(self.best.with_lags(1, 1))
        self._change_covariates()
        if self.budget < _LEAST_BUDGET:
            self._try_given_forms()
            return
        for _ in range(_MOST_ROUNDS):
            before = self.best
            self._change_seasons()
            self._change_zeros()
            if self.scored_fits[self.best].score - rival_score > _HOPELESS_GAP * self.n:
                return
            self._change_family()
            self._change_dynamics()
            self._change_covariates()
            self._vary_coefficients()
            if self.best == before:
                return

    def _change_seasons(self) -> None:
        """For each cycle, try fewer harmonics in the mean, and then more while they help."""
        for period in self.cycles:
            base = self.best
            current = dict(base.seasonality).get(period, 0)
            if current or base.period == period:
                self.attempt(base.with_harmonics(period, 0))
            if current > 1:
                self.attempt(base.with_harmonics(period, current - 1))
            is_short = period <= _SHORT_CYCLE
            most = int(period / 2) if is_short else _MOST_HARMONICS
            for harmonics in range(current + 1, most + 1):
                if not self.attempt(base.with_harmonics(period, harmonics)):
                    break
            if is_short:  # A spike in one season shows only once the higher harmonics are in.
                self.attempt(base.with_harmonics(period, most))

    def _passing(self, gains: Mapping[Any, float], n_chosen: int) -> list[Any]:
        """The columns that are worth a fit, the most promising first.

        A column's gain must exceed the criterion's penalty for its terms, plus the rise in the
        penalty for the choice of columns when one joins the ``n_chosen`` that are in already.
        """
        n_then = min(n_chosen + 1, len(self.terms))
        choice = 2.0 * max(self._log_subsets(n_then) - self._log_subsets(n_then - 1), 0.0)
        surplus = {
            column: gain - self.scorer.penalty(len(self.terms[column]), self.n) - choice
            for column, gain in gains.items()
        }
        return sorted((c for c in surplus if surplus[c] > 0.0), key=lambda c: -surplus[c])

    def _change_covariates(self) -> None:
        """Try adding each column to the mean, or dropping it.

        With many columns, score tests say which should join and which should leave. Each of those
        two sets is tried as a whole, and then a few of the columns that did not move are tried
        singly.
        """
        if self.space.keeps_covariates:
            return
        switched = list(self.terms)
        if len(switched) > _MOST_TRIED:
            base = self.best
            gains = gains_in_mean(self._fit_of(base), self.record, self.terms)
            passing = self._passing(gains, len(self.terms) - len(base.left_out))
            joining = [column for column in passing if column in base.left_out]
            weakest_first = sorted(gains, key=gains.__getitem__)
            leaving = [c for c in weakest_first if c not in base.left_out and c not in passing]
            self.attempt(base._replace(left_out=base.left_out.union(leaving)))
            self.attempt(self.best._replace(left_out=self.best.left_out.difference(joining)))
            switched = [c for c in joining if c in self.best.left_out][:_MOST_TRIED]
            switched += [c for c in leaving if c not in self.best.left_out][:_MOST_TRIED]
        for column in switched:
            self.attempt(self.best._replace(left_out=self.best.left_out ^ {column}))

    def _change_zeros(self) -> None:
        if self.space.zero_forms is None and self.zeros:
            self._find_zeros()
        self._try_given_forms()

    def _try_given_forms(self) -> None:
        """Try each zero form that the user gave.

        One that the series cannot support is recorded as a failure, so that the leaderboard lists
        it.
        """
        for form in self.space.zero_forms or ():
            self._try_forms([form])
            if all(candidate.zeros is not form for candidate in self.names):
                candidate = self.best._replace(zeros=form)
                self.names[candidate] = self._design(candidate)[1]
                self.failures[candidate] = "It has too many parameters for so few counts."

    def _find_zeros(self) -> None:
        """Try no zero form, a constant one, seasonal ones, each covariate, and a hurdle."""
        self._try_forms([None, FoundZeros()._replace(hurdle=self._found.hurdle)])
        for period in self.cycles:
            logistic = self._found._replace(kind=LogisticZeros, period=period)
            forms = [logistic]
            if period > 2:
                forms.append(logistic._replace(kind=SinusoidalZeros, columns=()))
            if period == int(period) and period <= _SHORT_CYCLE:
                forms.append(logistic._replace(kind=PeriodicZeros, columns=()))
            self._try_forms(forms)
        columns = list(self.terms)
        if len(columns) > _MOST_TRIED:
            columns = list(self._found.columns)
            for gains in gains_in_zeros(self._fit_of(self.best), self.record, self.terms):
                columns += self._passing(gains, len(self._found.columns))[:_MOST_TRIED]
        for column in dict.fromkeys(columns):
            found = self._found
            toggled = set(found.columns) ^ {column}
            chosen = tuple(c for c in self.terms if c in toggled)
            switched = found._replace(kind=LogisticZeros, columns=chosen)
            forms = [switched] if chosen or found.period else []
            if chosen and found.period:
                forms.append(switched._replace(period=None))
            self._try_forms(forms)
        self._try_forms([self._found._replace(hurdle=not self._found.hurdle)])

    @property
    def _found(self) -> FoundZeros:
        """The best model's zero form, or else the plainest."""
        return self.best.zeros if isinstance(self.best.zeros, FoundZeros) else FoundZeros()

    def _try_forms(self, forms: list[Any]) -> None:
        """Try the best model with each of these zero forms.

        A season or a covariate in the mean may only have stood in for its effect on the zeros. So
        the best of the forms is also tried without the season and the covariates that it has
        itself.
        """
        base = self.best
        candidates = [base._replace(zeros=form) for form in forms]
        for candidate in candidates:
            self.attempt(candidate, base)
        chosen = plainer = self._best_of(candidates)
        form = chosen.zero_form
        for period in self.cycles:
            if getattr(form, "period", None) == period:
                plainer = plainer.with_harmonics(period, 0)
        if form is not None and not self.space.keeps_covariates:
            explained = set(form.required_columns()).intersection(self.terms)
            plainer = plainer._replace(left_out=plainer.left_out | explained)
        self.attempt(plainer, chosen)

    def _change_family(self) -> None:
        """Try each family that the best model's dispersion makes plausible.

        The Poisson is tried if the overdispersion is within four standard errors of 0. That is
        generous, since a needless try costs only one fit. The negative binomials are tried if there
        is any overdispersion. The families that allow under-dispersion are tried if the Pearson
        statistic is two standard errors below 1.
        """
        base = self.best
        fitted = self._fit_of(base)
        rows = fitted.training_rows(self.record)
        dist = fitted.process.one_step(rows, fitted.initial_state)
        pearson = np.nansum((rows.y - dist.mean) ** 2) / dist.variance[~np.isnan(rows.y)].sum()
        level = float(dist.mean.mean()) if base.family == "nbinom" else 1.0
        overdispersion = fitted.process.d * level
        # That of a dispersion index near 1 is about sqrt(2 / n). Zeros tell little about it.
        standard_error = (2.0 / self.positives) ** 0.5
        is_overdispersed = overdispersion > 0.0 or (base.family == "poisson" and pearson > 1.0)
        is_underdispersed = overdispersion <= 0.0 and pearson < 1.0 - 2.0 * standard_error
        is_plausible = {"poisson": abs(overdispersion) <= 4.0 * standard_error}
        is_plausible |= {"nbinom": is_overdispersed, "nbinom1": is_overdispersed}
        for family in self.space.families:
            if is_plausible.get(family, is_underdispersed or family in BOUNDED_FAMILIES):
                self.attempt(base._replace(family=family), base)

    def _change_dynamics(self) -> None:
        """Try the lowest orders, the other links, more lags, and a seasonal lag."""
        if not self.space.max_order:
            return
        base = self.best
        lowest = [base.with_lags(1, 0), base.with_lags(1, 1)]
        for candidate in [base.with_lags(0, 0), *lowest]:
            self.attempt(candidate, base)
        dynamic = self.best if self.best.past_obs else lowest[0]
        for link in self.space.links:
            self.attempt(dynamic._replace(link=link), dynamic)
        dynamic = self.best if self.best.past_obs else self._best_of(lowest)
        while self._add_a_lag(dynamic):
            dynamic = self.best
        for period in self.cycles[:1] if self.best.past_obs else ():
            if period == int(period) and self.space.max_order < period <= _LONGEST_LAG:
                lags = set(self.best.past_obs) ^ {int(period)}
                self.attempt(self.best._replace(past_obs=tuple(sorted(lags))))

    def _add_a_lag(self, base: Candidate) -> bool:
        """Try one more lag, and return whether the best model has changed.

        The lag is of either kind, or else a lagged count that takes the place of all feedback.
        """
        most, before = self.space.max_order, self.best
        p, q = sum(lag <= most for lag in base.past_obs), len(base.past_mean)
        for order in ((p + 1, q), (p, q + 1), (p + 1, 0)) if p else ():
            if max(order) <= most:
                self.attempt(base.with_lags(*order), base)
        return self.best != before

    def _vary_coefficients(self) -> None:
        """If the best model has a short season, try periodic coefficients for it."""
        best = self.best
        for period in self.cycles[:1] if best.past_obs else ():
            has_season = period in dict(best.seasonality)
            has_season |= getattr(best.zeros, "period", None) == period
            if has_season and period == int(period) and period <= _SHORT_CYCLE:
                plain = best.with_harmonics(period, 0).with_lags(1, min(len(best.past_mean), 1))
                for varying in (("intercept",), ("intercept", "obs", "mean")):
                    self.attempt(plain._replace(period=int(period), varying=varying))
