"""The endemic-epidemic model of several series."""

from collections.abc import Hashable, Sequence
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .. import _limits as limits
from .._core.fit_checks import doubts_about, warn_of_doubts
from .._core.inference import Summary
from .._core.randomness import seed_of
from .._coupled.design import PARTS, WAVE, CountTable
from .._coupled.estimation import estimate_coupled
from .._coupled.fitted import CoupledFit, shared_of, summary_of
from .._coupled.neighbours import weight_matrix
from .._data.data import read_aligned
from .._data.roles import Columns
from .._data.tables import series_index, stacked
from .._estimator import ManySeries
from .._typing import Counts, Covariates, Seed
from ..distribution import CountForecast
from ..exceptions import ModelWarning, warn
from ..kernels.coupled import SPREAD
from ..zeros import ZeroForm
from .arguments import Part, Weights, coupled_design, options_of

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
    holidays : str, holidays.HolidayBase, Series or list, optional
        As for :class:`ComponentINGARCH`. Their shrunken effects come from the total of all series,
        and each part has a power of them.
    exposure : label, optional
        A column of X to which the mean is proportional, such as the share of cases that is
        reported, or of clinics that report. Counts feed back as they would have been at their
        series' median exposure. Where it is 0 the count is 0, and cases spread unseen.
    robust : bool or "auto", default "auto"
        Whether an outlier, such as a false zero or a data dump, is kept from feeding back, unless
        it follows another. "auto" does so with priors, for "nbinom" without a zero form.
    priors : bool, default True
        Whether weak priors keep the estimates finite. With False, the fit is by plain maximum
        likelihood, and the spreads of shrunken terms maximise the marginal likelihood.
    shared_shocks : bool, default True
        Whether, in paths of "nbinom" without a hurdle, series have good and bad rows together, as
        far as their residuals did. No one-step distribution changes.
    max_iter : int, default 200
    tol : float, default 1e-8
        The fit ends when a Newton step promises less log-likelihood than this.
    random_state : int, Generator or None, default 0
        Seeds forecasts that are given no seed.

    See Also
    --------
    Panel : For series that do not act on each other.

    Notes
    -----
    By default the endemic part is ``Part(2, population="offset", drift=True, intercept="shrunk")``.
    The own part is ``Part(1, growth=True, saturation=True, outbreak=True, year_end=True,
    intercept="shrunk")``, and the spread is the same with ``population="power"``. A week of days
    gets all three harmonics. The default periods are the calendar's that the rows span, less the
    month.

    Growth is that of the total of all series, in which a series' weight levels off above 100 cases
    a row. Its weekly term levels off at 0.4 either way, and a simulated wave gathers no more pace
    above five times the largest known total. The drift is a cubic in time, which keeps a slow trend
    from passing for spread. The priors expect little spread until the counts show it, and those on
    terms in time tighten as far as the series' residuals move together.

    An outlier has a deviance residual above 3.5, also after allowing for the other series'
    surprise. The fit leaves it out, and a forecast warns of recent ones. A series' first count is
    only a lag, so ``one_step`` starts at the second row. The one-step mean feeds back for a missing
    count, and a forecast draws those of the last eight rows.

    References
    ----------
    Held, Höhle and Hofmann (2005). A statistical framework for the analysis of multivariate
    infectious disease surveillance counts. *Statistical Modelling* 5.

    Meyer and Held (2014). Power-law models for infectious disease spread. *Annals of Applied
    Statistics* 8.

    Bracher and Held (2022). Endemic-epidemic models with discrete-time serial interval
    distributions for infectious disease prediction. *International Journal of Forecasting* 38.

    Examples
    --------
    >>> cases = pd.DataFrame({"town": [3, 5, 9, 7, 4, 2, 3], "village": [0, 1, 1, 3, 2, 1, 0]})
    >>> model = CoupledINGARCH(population={"town": 9000, "village": 2000}).fit(y=cases)
    >>> model.forecast(2).aggregate().index.tolist()
    [7, 8]
    >>> model.decompose().columns.tolist()
    ['endemic', 'own', 'spread', 'count']
    """

    _shown = ("converged_", "loglik_", "aic_", "periods_", "shared_")
    # For models that were saved without these arguments.
    holidays: Any = None
    exposure: Hashable | None = None
    robust: bool | str = "auto"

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
        holidays: Any = None,
        exposure: Hashable | None = None,
        robust: bool | str = "auto",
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
        self.holidays = holidays
        self.exposure = exposure
        self.robust = robust
        self.priors = priors
        self.shared_shocks = shared_shocks
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @property
    def _coupled(self) -> CoupledFit:
        self._check_fitted()
        assert isinstance(self._fit, CoupledFit)
        return self._fit

    def _unlisted(self) -> set[str]:
        has_neighbourhood = SPREAD in self._coupled.design.structure.parts
        return set() if has_neighbourhood else {"weights_"}

    @property
    def _series(self) -> pd.Index:
        self._check_fitted()
        return series_index(self._data.keys, self._data.aligned_by)

    def _fit_all(self, X: Any, y: Any) -> Self:
        # Not get_params, which has only the arguments that a subclass lists.
        arguments = {name: getattr(self, name) for name in signature(CoupledINGARCH).parameters}
        options = options_of(arguments)
        data = read_aligned(X, y, type(self).__name__, Columns(exposure=self.exposure))
        table = CountTable.through(data)
        if not (np.count_nonzero(~np.isnan(table.y), axis=1) > 1).any():
            raise ValueError(
                "No series has two counts, and its first only supplies a lag. Pass more."
            )
        design = coupled_design(arguments, table, series_index(data.keys, data.aligned_by))
        fit = CoupledFit(design, estimate_coupled(design, table, options))
        self._data, self._fit = data, fit.knowing(table)
        warn_of_doubts(doubts_about(self._fitted, data.keys))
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
        return self._fitted.forecast(limits.whole("h", h, 1), X, n_paths, random_state)

    def simulate(
        self, n: int, X: Covariates | None = None, n_paths: int = 1, random_state: Seed = None
    ) -> np.ndarray:
        """Fresh panels, of shape ``(n_paths, n, series)``, at the times of the first n rows.

        They start from the counts of the first training row.
        """
        n, rng = limits.whole("n", n, 1), np.random.default_rng(seed_of(random_state))
        return np.ascontiguousarray(self._fitted.simulate(n, X, n_paths, rng), dtype=np.int64)

    def decompose(self, X: Covariates | None = None, y: Counts | None = None) -> pd.DataFrame:
        """Each count, and its one-step mean split into ``endemic``, ``own`` and ``spread``."""
        model = self._fitted
        rows = model.predictable_rows(X, y, horizon=1)
        counts, distribution, _ = model.predicted(rows, horizon=1)
        data = self._data._replace(records=[placed.record for placed in rows.values()])
        shares = pd.DataFrame(self._coupled.shares(data, list(rows.values())), distribution.index)
        parts = shares.mul(distribution.mean(), axis=0).reindex(columns=PARTS, fill_value=0.0)
        return parts.assign(count=counts)

    def outliers(self) -> pd.Series:
        """The known counts that a ``robust`` model finds out of line, by (series, time)."""
        fit, table = self._coupled, CountTable.through(self._data)
        counts = pd.DataFrame(table.y.T, table.axis.labels(0, table.size), self._series)
        return stacked(counts)[fit.outliers(table).ravel()].rename("count")

    def dominant_eigenvalue(self) -> pd.Series:
        """At each known time, the factor by which cases multiply in a generation.

        It is the largest eigenvalue of the matrix of own multiples and spread. Above 1, an outbreak
        grows with no help from the endemic part.
        """
        values = self._coupled.dominant_eigenvalues(self._data)
        times = self._data.record.axis.labels(0, values.size)
        return pd.Series(values, times, name="dominant_eigenvalue")

    def summary(self, level: float = 0.95, *, series: Any = None) -> Summary:
        """The estimates with standard errors and intervals; with ``series``, those of that one."""
        level = limits.number("level", level, 0.0, 1.0, ends=False)
        fit = self._coupled
        return summary_of(fit.design, fit.estimate, fit.title, self._data.keys, level, series)

    @property
    def params_(self) -> pd.DataFrame:
        """A row of parameters for each series."""
        estimates = self._coupled.estimates()
        return pd.DataFrame(estimates.params, self._series, estimates.names)

    @property
    def shared_(self) -> dict[str, float]:
        """The parameters that series share, or towards which they are shrunk."""
        return shared_of(self._coupled.design, self._coupled.estimate)

    @property
    def weights_(self) -> pd.DataFrame:
        """The weights, as a dense frame with a row for each source."""
        design, fit, series = self._coupled.design, self._coupled.estimate, self._series
        if SPREAD not in design.structure.parts:
            raise AttributeError("This model has no spread between series, and so no weights_.")
        weights = weight_matrix(design.links, fit.shared[design.structure.decay_at])
        return pd.DataFrame((weights @ np.eye(len(series))).T, series, series)

    @property
    def periods_(self) -> tuple[float, ...]:
        """The lengths of the seasons' cycles."""
        terms = self._coupled.design.terms
        return tuple(sorted({term.source[0] for term in terms if term.kind == WAVE}))

    @property
    def loglik_(self) -> float:
        """The log-likelihood of all counts after each series' first."""
        return self._coupled.estimate.loglik

    @property
    def aic_(self) -> float:
        """It counts each parameter as far as the data, and not a prior, determine it."""
        return self._coupled.estimates().aic

    @property
    def converged_(self) -> bool:
        """Whether the solver reached an optimum."""
        return self._coupled.estimate.converged
