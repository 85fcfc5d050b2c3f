"""Whether one model nests another, and score tests for covariates that a model lacks."""

import numpy as np

from ..kernels import records
from ..kernels.records import Floats, Ints
from ..kernels.recursion import propagate_rows
from .covariance import mean_jacobian
from .design import Design
from .fitted import IngarchFit, LagModel
from .likelihood import Objective
from .passes import Inputs
from .process import Process

#: The default floor of a sinusoid, which only keeps its zero probability off 0.
_NO_FLOOR = 1e-4
#: Positions times rows in one batch of a scan, which keeps each array to 16 MB.
_BATCH_CELLS = 2_000_000
#: Among vectors of unit length, these are taken for rounding error: a singular value of the fitted
#: parameters' Jacobian, the sum of squares that projection leaves of a covariate, and an eigenvalue
#: of the scores' correlation matrix. Only their orders of magnitude matter.
_NO_DIRECTION, _NOTHING_LEFT, _NO_VARIANCE = 1e-8, 1e-12, 1e-10


def _held(fit: IngarchFit) -> dict[str, float]:
    """Each parameter's fixed value, or NaN."""
    held = dict(zip(fit.design.layout.names, fit.held.tolist(), strict=True))
    zeros = fit.design.layout.spec.zeros
    if zeros is not None and "zero_sin" in held:
        held.setdefault("zero_floor", zeros.floor)  # A given floor is a fixed one.
    elif "zero_prob" in held:
        held["zero_floor"] = held["zero_prob"]  # A constant is a sinusoid with no height.
    return held


def _value_in(held: dict[str, float], name: str) -> float:
    """What a smaller model makes of a larger one's parameter: 0 if it lacks it, NaN if free."""
    stem = name.partition("[")[0]
    for alias in (name, stem, f"{stem}[1]"):
        if alias in held:
            return held[alias]
    return 0.0


def not_nested(small: LagModel, large: LagModel) -> str:
    """Why the small model is no special case of the large one; empty if it is."""
    null, alt = small.spec, large.spec
    if small.fit.n_free >= large.fit.n_free:
        return "it has at least as many free parameters"
    same_exposure = small.design.settings.exposure == large.design.settings.exposure
    if null.kind != alt.kind or not same_exposure:
        return "the models differ in kind, link, init or exposure"
    if null.family not in (alt.family_traits.without_dispersion, alt.family):
        return "its family is another"
    if not (set(null.obs_lags) <= set(alt.obs_lags) and set(null.mean_lags) <= set(alt.mean_lags)):
        return "it has other lags"
    effects = dict(zip(alt.covariates, alt.effects, strict=True))
    if [effects.get(name) for name in null.covariates] != list(null.effects):
        return "it has other covariates"
    if null.period > 1 and (alt.period % null.period or not set(null.varying) <= set(alt.varying)):
        return "its seasons are others"
    if not _zeros_nested(small.design, large.design):
        return "its zero form is of another kind"
    held = _held(small.fit)
    fixed = _held(large.fit)
    if null.zeros is None or alt.zeros is None or "zero_sin" not in alt.zeros.names:
        fixed.pop("zero_floor", None)
    for name, value in fixed.items():
        if not np.isnan(value) and _value_in(held, name) != value:
            return "the alternative fixes what it does not"
    return _other_values(small, large)


def _zeros_nested(small: Design, large: Design) -> bool:
    """Whether the small model's zero form, or its lack of one, is a case of the large model's."""
    null, alt = small.layout.spec.zeros, large.layout.spec.zeros
    if null is None:  # A sinusoid with no height leaves its floor, which may be as good as none.
        return alt is None or (not alt.hurdle and alt.floor <= _NO_FLOOR)
    if alt is None or null.hurdle != alt.hurdle:
        return False
    if null.names == ("zero_prob",):
        return "zero_sin" not in alt.names or "zero_floor" in alt.names
    forms = small.settings.zero_form, large.settings.zero_form
    if not set(null.names) <= set(alt.names) or type(forms[0]) is not type(forms[1]):
        return False
    same_clock = getattr(forms[0], "clock", None) == getattr(forms[1], "clock", None)
    if not same_clock or null.longest_run != alt.longest_run:
        return False
    cycle, longer = (getattr(form, "period", None) for form in forms)
    if cycle is None or cycle == longer:
        return True
    return null.link == records.LINEAR and longer is not None and longer % cycle == 0


def _other_values(small: LagModel, large: LagModel) -> str:
    """Why the models' covariates differ, though their names agree; empty if they do not.

    Names alone do not tell covariates apart, since those of bare arrays are their positions.
    """
    in_large = dict(zip(large.design.roles.names, large.record.training.x.T, strict=True))
    for name, values in zip(small.design.roles.names, small.record.training.x.T, strict=True):
        if name in in_large and not np.allclose(values, in_large[name], atol=0.0):
            return f"its covariate {name!r} has other values"
    return ""


def parameters_on_bounds(small: IngarchFit, large: IngarchFit) -> int | None:
    """How many tested parameters the null puts on a bound; None if some lose their meaning."""
    if _loses_meaning(small, large):
        return None
    held = _held(small)
    layout = large.design.layout
    count = 0
    for name, fixed, bounds in zip(layout.names, large.held, layout.domain.T, strict=True):
        if np.isnan(fixed) and _value_in(held, name) in bounds:
            count += 1
    return count


def _loses_meaning(small: IngarchFit, large: IngarchFit) -> bool:
    """Whether some parameter of the alternative has no effect under the null."""
    null, alt = small.design.layout.spec, large.design.layout.spec
    obs = [value for name, value in _held(small).items() if name.startswith("obs_")]
    if alt.mean_lags and all(value == 0.0 for value in obs):
        return True  # Feedback has nothing to remember.
    if len(alt.obs_lags) > len(null.obs_lags) and len(alt.mean_lags) > len(null.mean_lags) > 0:
        return True  # A factor common to both lag polynomials cancels.
    if alt.zeros is None or alt.zeros.link == records.LINEAR:
        return False
    # A sinusoid of no height has no phase.
    return null.zeros is None or null.zeros.link != alt.zeros.link


def pulses(positions: Ints, decays: Floats, t: Ints) -> Floats:
    """For each intervention, decay^(t - position) from its position on, and 0 before."""
    age = t - positions[:, None]
    return np.where(age >= 0, decays[:, None] ** np.maximum(age, 0), 0.0)


class ScoreTest:
    """Score tests of adding covariates to a fitted process, which need no further fit.

    They use the Poisson quasi-score of the mean with the model's own variance, less its projection
    on the estimated parameters' scores (Neyman's C-alpha form), so they hold for any family and
    method.

    With J the result of ``_residual_jacobian``, the score is U = J (y - mean), its variance is V =
    J diag(variance) J', and the statistic U' V^-1 U is asymptotically chi-squared. In all methods,
    ``x`` is (covariates, rows), and ``external`` says that their effects do not enter the feedback.
    """

    def __init__(self, process: Process, rows: Inputs, drop: int) -> None:
        # Fixed parameters are projected out too, since they may be estimates from elsewhere.
        objective = Objective(process.layout, rows, np.full(process.theta.size, np.nan), drop)
        objective.derivatives(process.theta)
        self.objective = objective
        self.counted = objective.counted()
        dist = process.one_step(
            objective.rows, objective.passes.work[: records.MU + 1, : process.model.pad]
        )
        self.mean = dist.mean[self.counted]
        self.variance = dist.variance[self.counted]
        self.residual = objective.rows.y[self.counted] - self.mean
        jacobian = mean_jacobian(objective, process.theta)[:, self.counted] * np.sqrt(self.mean)
        jacobian /= np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-300)
        _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
        #: Orthonormal rows that span the parameters' effects on the log mean, times sqrt(mean).
        self.basis = directions[singular_values > _NO_DIRECTION]

    def _residual_jacobian(self, x: Floats, external: bool) -> Floats:
        """The part of each covariate's effect on the log mean that estimation has not absorbed.

        The effect is the derivative in the covariate's coefficient at 0, followed through the
        recursion. It is regressed on the fitted parameters' effects, with the means as weights, and
        the residuals are returned as (covariates, counted rows).
        """
        passes, model = self.objective.passes, self.objective.layout.model
        lags = passes.problem.feedback_lags
        feedback = passes.work[records.FEEDBACK :]
        pad = model.pad
        padded = np.pad(x, ((0, 0), (pad, 0)))
        propagated = padded
        if external:  # It reaches later rows only through imputed means for missing counts.
            propagated = np.zeros_like(padded)
            for j in range(model.mean_lags.size, lags.size):
                propagated[:, pad:] += feedback[j, pad:] * padded[:, pad - lags[j] : -lags[j]]
        propagate_rows(propagated, pad, lags, feedback)
        jacobian = propagated[:, pad:] + x if external else propagated[:, pad:]
        jacobian = jacobian * passes.column(records.LOG_LAM_BY_NU)
        weighted = jacobian[:, self.counted] * np.sqrt(self.mean)
        residuals = weighted - (weighted @ self.basis.T) @ self.basis
        residuals[(residuals**2).sum(axis=1) <= _NOTHING_LEFT * (weighted**2).sum(axis=1)] = 0.0
        return residuals / np.sqrt(self.mean)

    def joint(self, x: Floats, external: bool) -> tuple[float, int]:
        """The statistic for several covariates together, and its degrees of freedom."""
        jacobian = self._residual_jacobian(x, external)
        jacobian /= np.maximum(np.sqrt(jacobian**2 @ self.variance), 1e-300)[:, None]
        eigenvalues, directions = np.linalg.eigh((jacobian * self.variance) @ jacobian.T)
        kept = eigenvalues > _NO_VARIANCE
        scores = directions.T @ (jacobian @ self.residual)
        return float((scores[kept] ** 2 / eigenvalues[kept]).sum()), int(kept.sum())

    def scan(self, positions: Ints, decay: float, external: bool) -> Floats:
        """The signed root of the statistic for one intervention at each position."""
        rows = self.objective.rows
        n = rows.y.size
        batch_size = max(_BATCH_CELLS // rows.y.size, 1)
        roots = []
        # Every pulse is a window on one long pulse.
        pulse = pulses(np.array([n]), np.array([decay]), np.arange(2 * n))[0]
        windows = np.lib.stride_tricks.sliding_window_view(pulse, n)
        for begin in range(0, positions.size, batch_size):
            x = windows[n + rows.first - positions[begin : begin + batch_size]]
            jacobian = self._residual_jacobian(x, external)
            variances = np.maximum(jacobian**2 @ self.variance, 1e-300)
            roots.append(jacobian @ self.residual / np.sqrt(variances))
        return np.concatenate(roots)
