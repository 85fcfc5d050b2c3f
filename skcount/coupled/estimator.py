"""The endemic-epidemic model of several series."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from .. import _limits as limits
from .._chain import positions_at
from .._model.coupled.design import PARTS, WAVE
from .._model.coupled.fitted import FittedCoupled
from .._model.coupled.fitting import estimate_coupled
from .._model.coupled.state import plain_coupled, restore_coupled
from .._model.coupled.summary import params_of, shared_of, summary_of
from .._model.coupled.table import Sheet
from .._model.fitted import Conditional
from .._model.randomness import ONE_STEP, Randomness, seed_of
from .._model.state import FORMAT, check_format
from .._model.summary import Summary
from .._typing import Counts, Covariates, Seed
from ..data.axis import Axis
from ..data.groups import with_times
from ..distribution import CountDistribution, CountForecast
from ..engine.coupled.structure import SPREAD
from ..engine.coupled.weights import weight_matrix
from ..engine.process import Forecast
from ..exceptions import ModelWarning, warn
from ..kernels.records import Floats
from ..panel.base import ManySeries
from ..panel.means import request_of
from ..zeros import ZeroForm
from .arguments import Part, Weights
from .planning import coupled_design, options_of
from .reading import read_request, read_sheet, read_table, read_unobserved

#: As many as a single series' forecast has.
_USUAL_PATHS = 3000
#: Fewer paths show nothing of a series' highest hundredth.
_FEWEST_PATHS = 300
#: With fewer cases than this, the estimates are little more than the priors.
_FEW_CASES = 10


class CoupledINGARCH(ManySeries):
    r"""Series that infect each other: the endemic-epidemic model of R's hhh4, with longer memory.

    .. math::

        \lambda_{it} = \nu_{it} + a_{it} z_{it} + \phi_{it} \sum_j w_{ji} z_{jt}, \qquad
        z_{it} = \kappa z_{i,t-1} + (1 - \kappa) y_{i,t-1}

    The logs of the endemic part :math:`\nu`, the own multiple :math:`a` and the multiple
    :math:`\phi` of the spread are each linear in the terms of a :class:`~skcount.coupled.Part`.
    It takes the same y and X as :class:`Panel`, and has the same methods.

    Parameters
    ----------
    neighbours : DataFrame or dict, optional
        A square frame labelled by series, True or 1 where two touch, which may be sparse; or a list
        of neighbours for each series. See ``weights`` for distances and given weights. With None,
        each series receives the mean of all others.
    population : Series or dict, optional
        Labelled by series. Without it, each series' mean count stands for its size.
    period : float or sequence of float, optional
        The lengths of the seasons' cycles, in rows; 1 for none. By default they are the calendar's,
        or for rows without dates the one that the counts show.
    weights : str or Weights, default "borders"
        See :class:`~skcount.coupled.Weights`, whose ``kind`` a string gives.
    endemic, own, spread : Part, "auto" or None, default "auto"
        None leaves out the own part or the spread. "auto" has seasons, all columns of X that the
        zero form does not read, and a shrunken intercept.
    memory : float or "auto", default "auto"
        The :math:`\kappa` above, from 0 for one lag to 0.98. "auto" estimates it.
    family : {"nbinom", "poisson", "nbinom1", "genpoisson", "doublepoisson"}, default "nbinom"
    dispersion : {"shrunk", "shared", "own"}, default "shrunk"
    clumping : float or "auto", default "auto"
        The c in the variance :math:`\lambda + d \lambda (\lambda + c)` of "nbinom". Above 0, rare
        cases come in clumps.
    zero_inflation : ZeroForm, optional
        All series share its parameters.
    priors : bool, default True
        Whether weak priors keep the estimates finite. With False, and nothing shrunk, the fit is by
        plain maximum likelihood.
    shared_shocks : bool, default True
        Whether, in paths of "nbinom" without a hurdle, series have good and bad rows together, as
        far as their residuals did. No one-step law changes.
    max_iter : int, default 200
    tol : float, default 1e-8
        The fit ends when a Newton step promises less log-likelihood than this.
    random_state : int, Generator or None, default 0
        Seeds forecasts that are given no seed.

    Examples
    --------
    >>> cases = pd.DataFrame({"town": [3, 5, 9, 7, 4, 2, 3], "village": [0, 1, 1, 3, 2, 1, 0]})
    >>> model = CoupledINGARCH(population={"town": 9000, "village": 2000}).fit(y=cases)
    >>> model.forecast(2).aggregate().index.tolist()
    [7, 8]
    >>> model.decompose().columns.tolist()
    ['endemic', 'own', 'spread', 'count']
    """

    def __init__(
        self,
        neighbours: Any = None,
        *,
        population: Any = None,
        period: float | Sequence[float] | None = None,
        weights: Weights | str = "borders",
        endemic: Part | str = "auto",
        own: Part | str | None = "auto",
        spread: Part | str | None = "auto",
        memory: float | str = "auto",
        family: str = "nbinom",
        dispersion: str = "shrunk",
        clumping: float | str = "auto",
        zero_inflation: ZeroForm | None = None,
        priors: bool = True,
        shared_shocks: bool = True,
        max_iter: int = 200,
        tol: float = 1e-8,
        random_state: Seed = 0,
    ) -> None:
        self.neighbours = neighbours
        self.population = population
        self.period = period
        self.weights = weights
        self.endemic = endemic
        self.own = own
        self.spread = spread
        self.memory = memory
        self.family = family
        self.dispersion = dispersion
        self.clumping = clumping
        self.zero_inflation = zero_inflation
        self.priors = priors
        self.shared_shocks = shared_shocks
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in self.__dict__

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(self.__dict__)
        state = attributes.pop("_state", None)
        fit = None if state is None else plain_coupled(state)
        return {"format": FORMAT, "attributes": attributes, "fit": fit}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])
        if state["fit"] is not None:
            self._state = restore_coupled(state["fit"])

    @property
    def _fitted(self) -> FittedCoupled:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This CoupledINGARCH is not fitted yet. Call fit first.")
        return self._state

    def _fit_all(self, X: Any, y: Any, all_or_none: bool) -> Self:
        arguments = self.get_params(deep=False)
        options, table = options_of(arguments), read_table(X, y)
        design = coupled_design(arguments, table)
        self._state = FittedCoupled(table, design, estimate_coupled(design, table, options))
        if (n_cases := np.nansum(table.y)) < _FEW_CASES:
            warn(
                f"y has {n_cases:g} case(s) in all, so the fit is unreliable. Use more data.",
                ModelWarning,
            )
        if not self.converged_:
            warn(
                "The fit did not converge. Raise max_iter, or share or shrink more coefficients.",
                ConvergenceWarning,
            )
        return self

    def update(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Take in new counts of any of the series, at unchanged parameters.

        A series that lacks a new row has a missing count there, which a later update may fill in.
        """
        return self._update(X, y, revise=False, all_or_none=True)

    def _update(self, X: Any, y: Any, revise: bool, all_or_none: bool) -> Self:
        self._state = self._fitted.merged(read_sheet(self._fitted.table, X, y), revise)
        return self

    def _sheet(self, X: Any, y: Any) -> Sheet:
        """The given rows, or else the training rows."""
        table = self._fitted.table
        if X is None and y is None:
            return table.sheet(0, table.n_training)
        return read_sheet(table, X, y)

    def _conditional(
        self, X: Any, y: Any, horizon: int = 1, n_paths: int | None = None
    ) -> Conditional:
        ahead = self._randomness.ahead(horizon, n_paths)
        self._randomness.n_paths(ahead.n_paths, len(self._fitted.table.series))
        return self._fitted.conditional(self._sheet(X, y), ahead)

    def _latest(self, n_rows: int) -> Conditional:
        table = self._fitted.table
        return self._fitted.conditional(
            table.sheet(max(table.size - n_rows, 0), table.size), ONE_STEP
        )

    def _simulation(self, h: int, n_paths: int | None = None, seed: Seed = None) -> tuple[int, Any]:
        """The number of paths and the generator for a forecast of h steps."""
        n_paths = self._randomness.n_paths(n_paths, max(h, 1) * len(self._fitted.table.series))
        return n_paths, np.random.default_rng(self._randomness.seed(seed))

    def _distribution_at(
        self, horizon: np.ndarray | pd.Index, X: Any, all_or_none: bool
    ) -> CountDistribution:
        table = self._fitted.table
        positions = positions_at(table.axis, table.size, horizon)
        first, h = int(positions.min()), int(positions.max()) + 1 - table.size
        future = read_unobserved(table, X, table.size, h) if h > 0 else None
        law = self._fitted.law_at(positions, future, *self._simulation(h))
        times = table.axis.labels(first, table.size + h - first)
        rows = np.tile(positions - first, len(table.series))
        return CountDistribution(law, with_times(table.series.repeat(positions.size), times[rows]))

    def _typical_paths(self, h: int, n_paths: int) -> list[Floats]:
        table = self._fitted.table
        n_series, x = len(table.series), np.tile(table.means, (1, h, 1))
        future = Sheet(table.size, np.full((n_series, h), np.nan), x, np.ones((n_series, h), bool))
        options = self._simulation(h, max(n_paths // n_series, _FEWEST_PATHS), seed=0)
        return np.split(self._fitted.simulated(future, *options).paths, n_series)

    def _forecasts_of(self, X: Any, y: Any, n_paths: int | None, seed: Seed) -> Iterator[Forecast]:
        sheet = self._sheet(X, y)
        h = sheet.stop - self._fitted.table.size
        return self._fitted.forecasts_of(sheet, *self._simulation(h, n_paths, seed))

    def _axes(self) -> dict[Any, Axis]:
        return dict.fromkeys(self._fitted.table.series, self._fitted.table.axis)

    @property
    def _randomness(self) -> Randomness:
        return Randomness(self.random_state, _USUAL_PATHS)

    @property
    def _title(self) -> str:
        design = self._fitted.design
        parts = " + ".join(PARTS[part] for part in design.structure.parts)
        zeros = "" if design.zero_form is None else f", {design.zero_form!r}"
        return f"CoupledINGARCH: {parts}, {design.family}{zeros}"

    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
    ) -> CountForecast:
        """The distribution of the next h counts of every series, indexed by (series, time).

        All series are simulated together, so ``paths``, ``total`` and ``aggregate`` carry the
        spread between them. X holds the future covariates, shared or by series.
        """
        h, table = limits.whole("h", h, 1), self._fitted.table
        future = read_unobserved(table, X, table.size, h)
        return self._fitted.forecast(future, *self._simulation(h, n_paths, random_state))

    def predict(self, X: Covariates) -> pd.DataFrame | pd.Series:
        """The means of the rows of X, in the form of ``Panel.predict``; NaN in the very first."""
        table = self._fitted.table
        request = request_of(X, table.series)
        sheet = read_request(table, X, request)
        h, positions = sheet.stop - table.size, np.arange(sheet.start, sheet.stop)
        law = self._fitted.law_at(positions, sheet if h > 0 else None, *self._simulation(h))
        means = np.where(positions > 0, law.mean.reshape(sheet.y.shape), np.nan)
        by_series = {}
        for key, own, given in zip(table.series, means, sheet.given, strict=True):
            if key in request.frames:
                is_newest_first = request.frames[key].index.is_monotonic_decreasing
                by_series[key] = own[given][::-1] if is_newest_first else own[given]
        return request.answer(by_series, table.series)

    def simulate(
        self, n: int, X: Covariates | None = None, n_paths: int = 1, random_state: Seed = None
    ) -> np.ndarray:
        """Fresh panels, of shape ``(n_paths, n, series)``, at the times of the first n rows.

        They start from the counts of the first training row.
        """
        rows = read_unobserved(self._fitted.table, X, 0, limits.whole("n", n, 1))
        counts = self._fitted.simulate(rows, *self._simulation(n, n_paths, seed_of(random_state)))
        return np.ascontiguousarray(counts.T, dtype=np.int64)

    def decompose(self, X: Covariates | None = None, y: Counts | None = None) -> pd.DataFrame:
        """Each count, and its one-step mean split into ``endemic``, ``own`` and ``spread``."""
        return self._fitted.decomposed(self._sheet(X, y))

    def dominant_eigenvalue(self) -> pd.Series:
        """At each known time, the factor by which cases multiply in a generation.

        It is the largest eigenvalue of the matrix of own multiples and spread. Above 1, an outbreak
        grows with no help from the endemic part.
        """
        return self._fitted.dominant_eigenvalues()

    def summary(self, level: float = 0.95, *, series: Any = None) -> Summary:
        """The estimates with standard errors and intervals; with ``series``, those of that one."""
        level = limits.number("level", level, 0.0, 1.0, ends=False)
        return summary_of(self._fitted, self._title, level, series)

    @property
    def params_(self) -> pd.DataFrame:
        """A row of parameters for each series."""
        return params_of(self._fitted)

    @property
    def shared_(self) -> dict[str, float]:
        """The parameters that series share, or towards which they are shrunk."""
        return shared_of(self._fitted)

    @property
    def weights_(self) -> pd.DataFrame:
        """The weights, as a dense frame with a row for each source."""
        table, design, fit = self._fitted
        if SPREAD not in design.structure.parts:
            raise AttributeError("This model has no spread between series, and so no weights_.")
        weights = weight_matrix(design.links, fit.shared[design.structure.decay_at])
        return pd.DataFrame((weights @ np.eye(len(table.series))).T, table.series, table.series)

    @property
    def periods_(self) -> tuple[float, ...]:
        """The lengths of the seasons' cycles."""
        terms = self._fitted.design.terms
        return tuple(sorted({term.source[0] for term in terms if term.kind == WAVE}))

    @property
    def loglik_(self) -> float:
        """The log-likelihood of all counts after each series' first."""
        return self._fitted.estimate.loglik

    @property
    def aic_(self) -> float:
        """It counts each parameter as far as the data, and not a prior, determine it."""
        return 2.0 * (self._fitted.estimate.n_params - self.loglik_)

    @property
    def converged_(self) -> bool:
        """Whether the solver reached a peak."""
        return self._fitted.estimate.converged
