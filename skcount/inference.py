"""Standard errors, intervals, residuals and the summary of a fit. All are computed on request."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning

from . import limits
from .engine import covariance, residuals
from .engine.covariance import Covariance
from .engine.estimation import Estimate, poisson_twin
from .ensemble import Ensemble
from .exceptions import warn
from .fitted import Fitted
from .kernels import newton
from .prediction import PredictionMixin
from .resampling import Refit, replicate
from .summary import Summary, describe_spec, format_summary

_SOURCES = {
    "observed": "the observed information",
    "sandwich": "the robust sandwich",
    "quasi": "the quasi-likelihood sandwich, with the family's variance",
    "bootstrap": "a parametric bootstrap of 200 series",
}


class InferenceMixin(PredictionMixin):
    def _kind(self, kind: str | None) -> str:
        settings = self._best.design.settings
        quasi = settings.options.method == "qmle"
        if kind is None:
            return (
                "observed"
                if not quasi
                else "sandwich"
                if settings.spec.family == "poisson"
                else "quasi"
            )
        limits.choice("kind", kind, _SOURCES)
        if kind == "observed" and quasi and settings.spec.family != "poisson":
            raise ValueError(
                "A quasi-likelihood's information understates the variance. Use "
                "kind='quasi' or 'sandwich'."
            )
        return kind

    def _analytic(self, kind: str) -> tuple[Covariance, float]:
        """The covariance, and the QIC if that is the quasi-likelihood's."""
        model, record = self._best, self._known
        objective, process, spec = model.objective(record), model.process, model.design.layout.spec
        variance = np.empty(0)
        if kind == "quasi":
            if spec.zeros is not None or spec.thinning:
                raise ValueError(
                    "The Poisson quasi-likelihood, and so QIC, needs an INGARCH model with no zero "
                    "form. Use AIC or kind='sandwich'."
                )
            variance = process.one_step(
                objective.rows, process.initial_state(model.estimate.presample)
            ).variance
        if kind == "quasi" or model.design.settings.options.method == "qmle":
            objective = poisson_twin(objective)
        theta = process.theta[: objective.layout.size].copy()
        (matrix, flags), trace = covariance.covariance(objective, theta, kind, variance)
        qic = 2.0 * trace - 2.0 * (objective.log_likelihood(theta) + objective.constant)
        if theta.size < process.theta.size:
            fixed = not np.isnan(model.held[-1])
            matrix = np.pad(matrix, (0, 1), constant_values=0.0 if fixed else np.nan)
            flags = [*flags, covariance.FIXED if fixed else "bootstrap only"]
        return Covariance(matrix, flags), qic

    @property
    def qic_(self) -> float:
        """The quasi-information criterion: -2 times the Poisson log-likelihood, plus 2 tr(H V).

        H is the Poisson observed information, and V is ``covariance("quasi")``.
        """
        spec = self._best.design.layout.spec
        if spec.zeros is not None or spec.thinning:
            raise AttributeError("qic_ needs an INGARCH model with no zero form. Use aic_.")
        return self._analytic("quasi")[1]

    def _replicates(
        self, model: Fitted, n: int, seed: int, n_jobs: int | None, progress: bool
    ) -> list[Estimate]:
        estimates = replicate(
            Refit(model, self._record), model, self._record, n, seed, n_jobs, progress
        )
        if failed := sum(own.status != newton.CONVERGED for own in estimates):
            warn(
                f"{failed} of {n} bootstrap fits did not converge; their last points "
                "are used. Raise max_iter.",
                ConvergenceWarning,
            )
        return estimates

    def _uncertain(self, n: int, seed: int) -> Ensemble:
        ensemble, members, weights = self._ensemble, [], []
        for model, weight in zip(ensemble.members, ensemble.weights, strict=True):
            estimates = self._replicates(model, max(round(n * weight), 2), seed, None, True)
            members += [model.with_params(self._record, own.params) for own in estimates]
            weights += [weight / len(estimates)] * len(estimates)
        if ensemble.handover.any():
            members, weights = [*members, ensemble.members[-1]], [*weights, 0.0]
        return Ensemble(tuple(members), np.array(weights), ensemble.handover)

    def bootstrap(
        self,
        n: int = 200,
        *,
        n_jobs: int | None = None,
        random_state: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Refit the model to n series simulated from it.

        Parameters
        ----------
        n : int, default 200
            The number of series. Each has the training covariates and missing rows.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.
        random_state : int or Generator, optional
            By default the estimator's own.
        progress : bool, default True
            Whether a long run shows a progress bar.

        Returns
        -------
        DataFrame
            A row of parameters for each series; ``.std()`` gives standard errors.
        """
        estimates = self._replicates(self._best, n, self._seed(random_state), n_jobs, progress)
        return pd.DataFrame(
            np.array([own.params for own in estimates]), columns=self._best.design.layout.names
        )

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Parameters
        ----------
        kind : {"observed", "sandwich", "quasi", "bootstrap"}, optional
            The inverse of the exact observed information; the sandwich, which survives a wrong
            family; the Poisson quasi-likelihood's sandwich with the family's own variance, as in
            tscount; or ``bootstrap(200)``. The default is "observed", but under ``method="qmle"``
            it is "quasi", or "sandwich" for the Poisson family.

        Returns
        -------
        DataFrame
            Zero for fixed parameters. Except by bootstrap, NaN for those that ``summary`` flags.
        """
        kind, names = self._kind(kind), self._best.design.layout.names
        if kind == "bootstrap":
            return self.bootstrap().cov()
        return pd.DataFrame(self._analytic(kind)[0].matrix, index=names, columns=names)

    def _estimates(self, level: float, kind: str) -> pd.DataFrame:
        tail, params = (
            (1.0 - limits.number("level", level, 0.0, 1.0, ends=False)) / 2.0,
            self.params_,
        )
        matrix, flags = self._analytic(self._kind(None) if kind == "bootstrap" else kind)[0]
        if kind == "bootstrap":
            draws = self.bootstrap()
            errors, (lower, upper) = (
                draws.std().to_numpy(),
                np.quantile(draws, [tail, 1.0 - tail], axis=0),
            )
            flags = [flag if flag != "bootstrap only" else "" for flag in flags]
        else:
            errors, domain = (
                np.sqrt(np.maximum(matrix.diagonal(), 0.0)),
                self._best.design.layout.domain,
            )
            lower, upper = np.clip(
                params.to_numpy() + np.outer([1.0, -1.0], ndtri(tail) * errors), *domain
            )
        table = pd.DataFrame(
            {"estimate": params, "std_error": errors, "lower": lower, "upper": upper, "note": flags}
        )
        table.loc[table["note"] == covariance.FIXED, ["std_error", "lower", "upper"]] = np.nan
        return table

    def conf_int(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        level : float, default 0.95
            The coverage.
        kind : str, optional
            As for ``covariance``. "bootstrap" gives percentile intervals; the others give Wald
            intervals, cut to the values that a parameter can take.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``; NaN where ``summary`` gives a reason.
        """
        return self._estimates(level, self._kind(kind))[["lower", "upper"]]

    def summary(self, level: float = 0.95, kind: str | None = None) -> Summary:
        """The estimates with standard errors and intervals, and the fit's criteria.

        An estimate on a bound, or one that the data do not identify, is flagged and has no
        standard error, since the usual theory fails there.

        Parameters
        ----------
        level, kind
            As for ``conf_int``.

        Returns
        -------
        str
            Its ``table`` attribute has the numbers as a DataFrame.
        """
        kind, design, name = self._kind(kind), self._best.design, self._known.name
        table, method = self._estimates(level, kind), design.settings.options.method
        ending = f"converged in {self.n_iter_} steps" if self.converged_ else "NOT converged"
        facts = [
            f"{self.n_obs_} counts{'' if name is None else f' of {name}'}; {method}, {ending}",
            f"log-likelihood {self.loglik_:.3f}   AIC {self.aic_:.2f}   BIC {self.bic_:.2f}"
            + (f"   QIC {self.qic_:.2f}" if method == "qmle" else ""),
        ]
        footer = [f"Standard errors and {100 * level:g}% intervals from {_SOURCES[kind]}."]
        if len(self._ensemble.members) > 1:
            footer.append(
                f"This model has weight {self._ensemble.weights[0]:.2f} among the "
                f"{len(self._ensemble.members)} that forecasts average."
            )
        return format_summary(
            describe_spec(design.layout.spec, design.settings.zero_form), facts, table, footer
        )

    def residuals(
        self, kind: str = "response", X: Any = None, y: Any = None, *, random_state: Any = None
    ) -> pd.Series:
        """One-step residuals, NaN where the count is missing.

        Parameters
        ----------
        kind : {"response", "pearson", "anscombe", "quantile"}, default "response"
            The count less its mean; that over its standard deviation; Anscombe's more symmetric
            form; or randomised quantile residuals, which are standard normal if the model is right.
        X, y : optional
            As for ``one_step``; by default the training rows.
        random_state : int or Generator, optional
            For quantile residuals; by default the estimator's own.

        Returns
        -------
        Series
        """
        limits.choice("kind", kind, residuals.KINDS)
        counts, distribution = self._distribution(X, y)
        # A stream of its own: that of the plain seed may have simulated these very counts.
        rng = np.random.default_rng([self._seed(random_state), 1])
        return distribution._series(residuals.residuals(kind, counts, distribution._law, rng))
