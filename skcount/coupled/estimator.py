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

#: With fewer cases than this the estimates are little more than the priors, and a warning says so.
#: Only its order of magnitude matters.
_FEW_CASES = 10


class CoupledINGARCH(ManySeries):
    r"""Series that infect each other: the endemic-epidemic model of R's hhh4, with longer memory.

    .. math::

        \lambda_{it} = \nu_{it} + a_{it} z_{it} + \phi_{it} \sum_j w_{ji} z_{jt}, \qquad
        z_{it} = \kappa z_{i,t-1} + (1 - \kappa) y_{i,t-1}

    The mean count :math:`\lambda_{it}` of series i has three components.

    - The endemic component :math:`\nu_{it}` is the cases that arise anyway.
    - The autoregressive component, called ``own``, is a multiple :math:`a_{it}` of the series'
      earlier cases.
    - The neighbourhood component, called ``spread``, is a multiple :math:`\phi_{it}` of the other
      series' earlier cases, with the weight :math:`w_{ji}` from source j to receiver i.

    Earlier cases enter through :math:`z`, an exponential smoother of the counts. The logs of
    :math:`\nu`, :math:`a` and :math:`\phi` are each linear in the terms of a
    :class:`~skcount.coupled.Part`. The estimator takes the same y and X as :class:`Panel`, and has
    the same methods for forecasts and updates.

    Parameters
    ----------
    neighbours : DataFrame or dict, optional
        Which series are adjacent. Give a square frame that is labelled by series, with True or 1
        where two touch, which may be sparse; or a dict with a list of neighbours for each series.
        See ``weights`` for distances and given weights. With None, each series receives the mean of
        all the others.
    population : Series or dict, optional
        The size of each series, by its name. Without it, the mean count of a series stands for its
        size.
    period : float or sequence of float, optional
        The lengths of the seasons' cycles, in rows; 1 for none. By default they are the calendar's,
        or for rows without dates the one that the counts show.
    weights : str or Weights, default "borders"
        How ``neighbours`` becomes the weights :math:`w_{ji}`. A string is the ``kind`` of a
        :class:`~skcount.coupled.Weights`.
    endemic, own, spread : Part, "auto" or None, default "auto"
        The terms of the endemic, autoregressive and neighbourhood components. None leaves out
        either of the last two. "auto" has seasons, a random intercept for each series, and all
        columns of X but the exposure and those of the zero form. See Notes for the details.
    memory : float or "auto", default "auto"
        The weight :math:`\kappa` that the smoother keeps on older counts, from 0 for a single lag
        to 0.98. "auto" estimates it.
    family : {"nbinom", "poisson", "nbinom1", "genpoisson", "doublepoisson"}, default "nbinom"
        The distribution of a count given its intensity, as for :class:`INGARCH`.
    dispersion : {"shrunk", "shared", "own"}, default "shrunk"
        Whether the family's dispersion is a random effect, which varies between series around a
        common value ("shrunk"); the same in all series ("shared"); or free in each ("own").
    clumping : float or "auto", default "auto"
        The c in the variance :math:`\lambda + d \lambda (\lambda + c)` of "nbinom". Above 0, rare
        cases come in clumps. "auto" estimates it.
    zero_inflation : ZeroForm, optional
        The model of extra zeros, from :mod:`skcount.zeros`. All series share its parameters.
    holidays : str, holidays.HolidayBase, Series or list, optional
        As for :class:`ComponentINGARCH`. The holidays' effects are estimated, with shrinkage, from
        the total of all series. Each component is multiplied by an estimated power of them.
    exposure : label, optional
        A column of X to which the mean is proportional, such as the share of cases that is
        reported, or of clinics that report. Counts feed back as they would have been at their
        series' median exposure. Where it is 0 the count is 0, and cases spread unseen.
    robust : bool or "auto", default "auto"
        Whether an outlier, such as a false zero or a data dump, is kept from feeding back, unless
        it follows another. "auto" does so with priors, for "nbinom" without a zero form.
    priors : bool, default True
        Whether weak priors keep the estimates finite. With False, the fit is by plain maximum
        likelihood, and the variances of random effects maximise the marginal likelihood.
    shared_shocks : bool, default True
        Whether simulated series have high and low rows together, as far as their residuals did. It
        applies to "nbinom" without a hurdle, and changes no one-step distribution.
    max_iter : int, default 200
        The largest number of the solver's iterations.
    tol : float, default 1e-8
        The fit ends when a Newton step promises less log-likelihood than this.
    random_state : int, Generator or None, default 0
        Seeds forecasts that are given no seed.

    Attributes
    ----------
    params_ : DataFrame
        A row of parameters for each series.
    shared_ : dict
        The common effects, and the means of the random effects.
    weights_ : DataFrame
        The weight from each source to each receiver, if there is a neighbourhood component.
    periods_ : tuple of float
        The lengths of the seasonal cycles.
    loglik_, aic_ : float
        The log-likelihood, and Akaike's information criterion.
    converged_ : bool
        Whether the solver reached an optimum.

    See Also
    --------
    Panel : For series that do not act on each other.

    Notes
    -----
    **Defaults.** The endemic component is ``Part(2, population="offset", drift=True,
    intercept="shrunk")``. The autoregressive one is ``Part(1, growth=True, saturation=True,
    outbreak=True, year_end=True, intercept="shrunk")``, and the neighbourhood one is the same with
    ``population="power"``. In daily data, the weekly cycle gets all its three harmonics. The
    default periods are those of the calendar's cycles that the rows span, except the month.

    **Growth and drift.** Growth is measured on the total of all series, in which the weight of a
    series levels off above 100 cases a row. The term for the last week's growth levels off at 0.4
    either way, and a simulated wave gathers no more pace above five times the largest known total.
    The drift is a cubic in time, which keeps a slow trend from passing for spread between series.
    The priors expect a small neighbourhood component until the counts show otherwise. The priors on
    terms in time are tighter the more the series' residuals move together.

    **Outliers and missing counts.** A count is an outlier if its deviance residual is above 3.5,
    and stays so after allowing for the other series' errors at that time. The fit leaves it out,
    and a forecast warns of recent ones. The first count of a series only supplies a lag, so
    ``one_step`` starts at the second row. A missing count feeds back its one-step mean; but a
    forecast simulates any that are missing in the last eight rows.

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
    >>> import pandas as pd
    >>> from skcount import CoupledINGARCH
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
        """The distribution of the next h counts of every series.

        Parameters
        ----------
        h : int
            The number of steps.
        X : DataFrame, optional
            The future covariates, shared or by series.
        n_paths : int, optional
            The number of simulated paths; 3,000 by default, and fewer for very large forecasts.
        random_state : int or Generator, optional
            Seeds the paths. By default the estimator's ``random_state`` is used.

        Returns
        -------
        CountForecast
            The distributions, indexed by (series, time). All series are simulated together, so
            ``paths``, ``total`` and ``aggregate`` include the cases that pass between them.
        """
        return self._fitted.forecast(limits.whole("h", h, 1), X, n_paths, random_state)

    def simulate(
        self, n: int, X: Covariates | None = None, n_paths: int = 1, random_state: Seed = None
    ) -> np.ndarray:
        """Simulate new panels from the model, at the times of the first n training rows.

        They start from the counts of the first training row.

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
            The counts, with the series in the order of the rows of ``params_``.
        """
        n, rng = limits.whole("n", n, 1), np.random.default_rng(seed_of(random_state))
        return np.ascontiguousarray(self._fitted.simulate(n, X, n_paths, rng), dtype=np.int64)

    def decompose(self, X: Covariates | None = None, y: Counts | None = None) -> pd.DataFrame:
        """Split each one-step mean into its endemic, autoregressive and neighbourhood components.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``. By default they are the training rows.

        Returns
        -------
        DataFrame
            A row for each (series, time). The columns ``endemic``, ``own`` and ``spread`` are in
            counts, and add up to the mean. The column ``count`` has the observed count.
        """
        model = self._fitted
        rows = model.predictable_rows(X, y, horizon=1)
        counts, distribution, _ = model.predicted(rows, horizon=1)
        data = self._data._replace(records=[placed.record for placed in rows.values()])
        shares = pd.DataFrame(self._coupled.shares(data, list(rows.values())), distribution.index)
        parts = shares.mul(distribution.mean(), axis=0).reindex(columns=PARTS, fill_value=0.0)
        return parts.assign(count=counts)

    def outliers(self) -> pd.Series:
        """The known counts that a ``robust`` model treats as outliers.

        Returns
        -------
        Series
            Those counts, indexed by (series, time).
        """
        fit, table = self._coupled, CountTable.through(self._data)
        counts = pd.DataFrame(table.y.T, table.axis.labels(0, table.size), self._series)
        return stacked(counts)[fit.outliers(table).ravel()].rename("count")

    def dominant_eigenvalue(self) -> pd.Series:
        r"""At each known time, the factor by which cases multiply in a generation.

        It is the largest eigenvalue of the matrix that has the autoregressive multiples
        :math:`a_{it}` on its diagonal, plus the neighbourhood terms :math:`\phi_{it} w_{ji}`. Above
        1, an outbreak grows with no help from the endemic component.

        Returns
        -------
        Series
            The eigenvalue, indexed by time.
        """
        values = self._coupled.dominant_eigenvalues(self._data)
        times = self._data.record.axis.labels(0, values.size)
        return pd.Series(values, times, name="dominant_eigenvalue")

    def summary(self, level: float = 0.95, *, series: Any = None) -> Summary:
        """The estimates, with standard errors and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        series : label, optional
            The series whose parameters to show. By default the summary has the common effects, the
            means and standard deviations of the random effects, and each series' fixed effects.

        Returns
        -------
        str
            The text, whose ``table`` attribute is a DataFrame with a row for each parameter.
        """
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
        """By name, the parameters that all series share, and the means of the random effects."""
        return shared_of(self._coupled.design, self._coupled.estimate)

    @property
    def weights_(self) -> pd.DataFrame:
        """The weights, as a dense frame with sources in its rows and receivers in its columns."""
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
        """Akaike's information criterion, with the effective number of parameters.

        Each parameter counts as far as the data, and not a prior, determine it.
        """
        return self._coupled.estimates().aic

    @property
    def converged_(self) -> bool:
        """Whether the solver reached an optimum."""
        return self._coupled.estimate.converged
