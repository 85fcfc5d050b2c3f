"""Stationary moments, season by season, of identity-link INGARCH and of INAR processes.

They have formulas under the identity link, if the zero probability is constant or repeats.
"""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import stirling2

from .. import _limits as limits
from .._data.axis import Axis
from .._data.roles import Block
from ..exceptions import ModelWarning, warn
from ..kernels import records
from ..kernels.constraints import radius
from ..kernels.families import NBINOM1, is_nbinom, variance_function
from ..kernels.records import Floats
from .design import Design
from .passes import zero_chances
from .process import Process

#: Beyond this order, raw moments of ordinary counts come near the largest float.
_HIGHEST_ORDER = 50
_CENTRAL_MOMENTS = {2: "variance", 3: "skewness", 4: "kurtosis"}
_SIMULATE = "Estimate the moments from simulate()."


class NoMomentError(ValueError):
    """A moment is infinite."""


class NoFormulaError(ValueError):
    """A moment has no formula here."""


class Moments:
    """The stationary moments in each season, as arrays with an entry for each.

    ``w`` holds the zero probability of each season, over whole periods of the coefficients. A
    method's ``counts`` chooses between the moments of the counts and those of the intensity.

    Notes
    -----
    Second moments come from a linear form that holds at any order. With e_t the count less its
    conditional mean, kept_t lam_t::

        lam_t = level_t + sum_i psi_{t,i} lam_{t-i} + sum_i shock_{t,i} e_{t-i}
        Var e_t = base_t + growth_t Var lam_t

    Here ``kept`` is 1 - w, ``shock`` holds the obs coefficients, and psi_{t,i} = shock_{t,i}
    kept_{t-i} + feedback_{t,i}. The arrays ``psi``, ``shock`` and ``feedback`` are (seasons, lags).
    So is ``earlier``, the season that each lag reaches back to. For INAR, lam_t is the conditional
    mean itself, and ``kept`` is 1.

    Higher moments need lags of one. Each season's moments are then a linear function of the last
    season's, and the stationary ones are the fixed point of a whole period.
    """

    def __init__(self, process: Process, w: Floats) -> None:
        self.model = process.model
        self.family = process.family
        self.w = w
        self.thinning = process.layout.spec.thinning
        model, theta, self.period = process.model, process.theta, w.size
        seasons = np.arange(self.period) % model.intercept_at.size
        self.intercept = theta[model.intercept_at[seasons]]
        self.shock, self.feedback = np.zeros((2, self.period, model.pad))
        self.shock[:, model.obs_lags - 1] = theta[model.obs_at[:, seasons]].T
        self.feedback[:, model.mean_lags - 1] = theta[model.mean_at[:, seasons]].T
        self.kept = np.ones(self.period) if self.thinning else 1.0 - w
        self.earlier = (np.arange(self.period)[:, None] - np.arange(1, model.pad + 1)) % self.period
        self.psi = self.shock * self.kept[self.earlier] + self.feedback

    @cached_property
    def mean_intensity(self) -> Floats:
        if radius(self.psi)[0] >= 1.0:
            raise NoMomentError("The mean does not exist: the model is not stationary.")
        system = np.eye(self.period)
        np.subtract.at(system, (np.arange(self.period)[:, None], self.earlier), self.psi)
        level = self.intercept * (1.0 - self.w if self.thinning else 1.0)
        return np.asarray(np.linalg.solve(system, level), dtype=float)

    def _step(self, season: int) -> tuple[Floats, Floats]:
        """A and b of x_{t+1} = A x_t + b e_t, where x_t[j] is lam_{t+j}'s part from before t."""
        lags = np.arange(self.model.pad)
        later = (season + 1 + lags) % self.period
        transition = np.eye(lags.size, k=1)
        transition[:, 0] = self.psi[later, lags]
        return transition, self.shock[later, lags]

    def _state_covariances(self, noise: Floats) -> list[Floats]:
        """The covariance of the x of ``_step`` in each season, if e has the variances ``noise``.

        A period returns the covariance to itself, which is a discrete Lyapunov equation.
        """
        steps = [self._step(season) for season in range(self.period)]

        def through(start: Floats) -> list[Floats]:
            states = [start]
            for (transition, shock), variance in zip(steps, noise, strict=True):
                states.append(
                    transition @ states[-1] @ transition.T + variance * np.outer(shock, shock)
                )
            return states

        cycle = reduce(lambda product, step: step[0] @ product, steps, np.eye(self.model.pad))
        added_in_period = through(np.zeros_like(cycle))[-1]
        in_first_season = solve_discrete_lyapunov(cycle, added_in_period)
        return through(in_first_season)[:-1]

    @cached_property
    def _second(self) -> tuple[Floats, list[Floats]]:
        """The variance of e, and the covariance of the state, in each season.

        In an INGARCH, Var e depends on Var lam, which is in turn linear in every season's Var e.
        ``response[s, t]`` is Var lam in season t for a unit of Var e in season s. The variances
        solve that linear system, and are finite only if its loop has a spectral radius below 1.
        """
        w = self.w
        mean = self.mean_intensity
        linear, quadratic = variance_function(self.family)
        growth = (1.0 - w) * (w + quadratic)
        level = self.intercept if self.thinning else mean
        noise = (1.0 - w) * linear * level + growth * level**2
        if self.thinning:
            noise = noise + (self.shock * (1.0 - self.shock) * mean[self.earlier]).sum(axis=1)
        else:
            response = np.empty((self.period, self.period))
            for season, unit in enumerate(np.eye(self.period)):
                response[season] = [state[0, 0] for state in self._state_covariances(unit)]
            loop = growth[:, None] * response.T
            if np.abs(np.linalg.eigvals(loop)).max() >= 1.0:
                raise NoMomentError("The variance does not exist: shocks feed back too strongly.")
            noise = np.linalg.solve(np.eye(self.period) - loop, noise).astype(float)
        return noise, self._state_covariances(noise)

    def mean(self, counts: bool) -> Floats:
        return self.mean_intensity * (self.kept if counts else 1.0)

    def autocovariance(self, lag: int, counts: bool) -> Floats:
        """Cov(y_s, y_{s-lag}) for each season s, or that of the intensities."""
        noise, states = self._second
        result = np.empty(self.period)
        kept = self.kept if counts else np.ones(self.period)
        for season in range(self.period):
            origin = (season - lag) % self.period
            cross = states[origin][:, 0] * kept[origin]
            for step in range(lag):
                transition, shock = self._step(origin + step)
                cross = transition @ cross
                if counts and step == 0:
                    cross += shock * noise[origin]
            result[season] = kept[season] * cross[0]
            if counts and lag == 0:
                result[season] += noise[season]
        return result

    def _factorial_polynomials(self, order: int) -> Floats:
        """Row k has the coefficients, in lam, of the family's kth factorial moment."""
        table = np.zeros((order + 1, order + 1))
        moment: Any = np.ones(1)
        for k in range(order + 1):
            table[k, : k + 1] = moment
            k_d = k * self.family.d
            factor = [k_d, 1.0] if self.model.family == NBINOM1 else [0.0, 1.0 + k_d]
            moment = polynomial.polymul(moment, factor)
        return table

    def raw(self, order: int, counts: bool) -> Floats:
        """The raw moment of this order in each season.

        Above the second order it works with vectors of the moments of orders 0 to ``order``.
        ``inflated[s]`` maps the raw moments of lam to the factorial moments of a zero-inflated
        count in season s. Stirling numbers of the second kind turn factorial moments into raw ones.
        A period's map is triangular, so its fixed point is found one order at a time.
        """
        if order == 1:
            return self.mean(counts)
        # At any lags, this raises the error that without a variance there is no higher moment.
        variance = self.autocovariance(0, counts)
        if order == 2:
            return self.mean(counts) ** 2 + variance
        if self.model.pad > 1 or not is_nbinom(self.family):
            raise NoFormulaError(
                "Moments above the second have a formula only for lags of one and the Poisson and "
                "negative binomial families. Estimate them from simulate()."
            )
        powers = np.arange(order + 1)
        to_raw = np.array(stirling2(powers[:, None], powers, exact=True), dtype=float)
        factorial = self._factorial_polynomials(order)
        inflated = [np.vstack([factorial[:1], (1.0 - w) * factorial[1:]]) for w in self.w]
        seasons = range(self.period)
        if self.thinning:
            steps = [self._thinning_step(s, inflated[s]) for s in seasons]
        else:
            steps = [self._ingarch_step(s, to_raw @ inflated[s - 1]) for s in seasons]
        cycle = reduce(lambda product, step: step @ product, steps, np.eye(order + 1))
        if cycle.diagonal()[1:].max() >= 1.0:
            raise NoMomentError(
                f"The moment of order {order} does not exist: the tails are too heavy."
            )
        current = np.ones(order + 1)
        result = np.empty(self.period)
        for k in range(1, order + 1):
            current[k] = cycle[k, :k] @ current[:k] / (1.0 - cycle[k, k])
        for s, step in enumerate(steps):
            current = step @ current
            if counts:
                factorial_moments = current if self.thinning else inflated[s] @ current
                result[s] = (to_raw @ factorial_moments)[order]
            else:
                result[s] = current[order]
        return result

    def _ingarch_step(self, season: int, count_powers: Floats) -> Floats:
        """The triangular map from the last season's raw moments of lam to this one's.

        It expands (level + obs y + mean lam)^k by the multinomial theorem. Row i of
        ``count_powers`` has the coefficients of E[y^i | lam], as a polynomial in lam.
        """
        size = len(count_powers)
        level = self.intercept[season]
        obs = self.shock[season, 0]
        mean = self.feedback[season, 0]
        step = np.zeros((size, size))
        for k in range(size):
            for i in range(k + 1):
                for j in range(k - i + 1):
                    ways = math.comb(k, i) * math.comb(k - i, j)
                    step[k, j:] += (
                        ways * obs**i * mean**j * level ** (k - i - j) * count_powers[i, : size - j]
                    )
        return step

    def _thinning_step(self, season: int, factorial: Floats) -> Floats:
        """The triangular map from the last season's factorial moments of y to this one's."""
        size = len(factorial)
        innovation = factorial @ self.intercept[season] ** np.arange(size)
        chance = self.shock[season, 0]
        return np.array(
            [
                [math.comb(k, j) * chance**j * innovation[max(k - j, 0)] for j in range(size)]
                for k in range(size)
            ]
        )


class Theory:
    """The moments ``of`` the counts or the intensity, as tables by season.

    It refuses a model whose moments have no formula. ``averaged`` says that the process is one of
    several in an ensemble, which is such a case.
    """

    def __init__(self, design: Design, process: Process, of: str, averaged: bool) -> None:
        spec = design.layout.spec
        self.of = limits.choice("of", of, ("counts",) if spec.thinning else ("counts", "intensity"))
        self.counts = of == "counts"
        cycle = getattr(design.settings.zero_form, "period", None) or 1
        obstacle = _obstacle(design, process, cycle, averaged)
        if obstacle:
            raise NoFormulaError(
                f"Moments have no formula with {obstacle}. Estimate them from simulate()."
            )
        period = math.lcm(spec.period, int(cycle))
        limits.within("The joint period", period, limits.MAX_PERIOD, _SIMULATE)
        limits.within("The longest lag", process.model.pad, 2 * limits.MAX_PERIODIC_LAG, _SIMULATE)
        rows = design.rows(Block(0, np.zeros(period), np.empty((period, 0))), Axis(), None)
        self.moments = Moments(process, zero_chances(design.layout, rows, process.theta)[0])

    def table(self) -> pd.DataFrame:
        """The mean, variance, skewness and kurtosis."""
        mean = self.moments.mean(self.counts)
        table = _by_season(mean).to_frame("mean")
        raw = [np.ones_like(mean), mean]
        for order, name in _CENTRAL_MOMENTS.items():
            try:
                raw.append(self.moments.raw(order, self.counts))
            except (NoMomentError, NoFormulaError) as error:
                warn(str(error), ModelWarning)
                shown = np.inf if isinstance(error, NoMomentError) else np.nan
                rest = [moment for moment in _CENTRAL_MOMENTS.values() if moment not in table]
                return table.assign(**dict.fromkeys(rest, shown))
            variance = self.moments.autocovariance(0, self.counts)
            if order == 2:
                table[name] = variance
                continue
            central = sum(
                math.comb(order, k) * raw[k] * (-mean) ** (order - k) for k in range(order + 1)
            )
            table[name] = central / np.where(variance > 0.0, variance, np.nan) ** (order / 2)
        return table

    def raw_moment(self, order: int) -> pd.Series:
        order = limits.whole("order", order, 1, _HIGHEST_ORDER)
        return _by_season(self.moments.raw(order, self.counts))

    def autocovariance(self, lag: int) -> pd.Series:
        lag = limits.whole("lag", lag, 0, limits.MAX_LAG)
        return _by_season(self.moments.autocovariance(lag, self.counts))

    def autocorrelation(self, lag: int) -> pd.Series:
        variance = self.moments.autocovariance(0, self.counts)
        if variance.min() <= 0.0:
            raise ValueError(
                f"The {self.of} do not vary in this model, so they have no autocorrelation."
            )
        return self.autocovariance(lag) / np.sqrt(variance * np.roll(variance, lag))


def _obstacle(design: Design, process: Process, cycle: float, averaged: bool) -> str:
    """What keeps a model's moments from having a formula, if anything does."""
    model = process.model
    if not design.layout.link.is_linear:
        return f"the {design.layout.spec.link} link"
    if model.effects.size or design.roles.zeros or design.roles.exposure is not None:
        return "covariates, exposure or seasonality"
    if model.hurdle:
        return "a hurdle"
    if model.zeros.longest_run:
        return "zeros that persist"
    if not process.linear:
        return "this family, whose mean is not its intensity"
    dated = design.zero_link is not None and design.zero_link.dated
    if model.zeros.link == records.GIVEN or cycle % 1 or dated:
        return "zeros that do not repeat over whole rows"
    if averaged:
        return "several models averaged; use best_estimator_"
    return ""


def _by_season(values: Floats) -> pd.Series:
    return pd.Series(values, index=pd.RangeIndex(1, values.size + 1, name="season"))
