"""The log-likelihoods of INGARCH and INAR, with derivatives, constraints and a local maximiser."""

from typing import NamedTuple

import numpy as np

from .._core.zero_forms import TYPICAL_SIZE
from ..kernels import constraints, newton, records
from ..kernels.links import HUGE, TINY
from ..kernels.newton import GRADIENT, N_VECTORS, VALUES
from ..kernels.records import Bools, Derivatives, Floats
from ..kernels.thinning import transitions
from .parameters import Layout
from .passes import (
    NOTHING,
    Inputs,
    Passes,
    has_compiled_bound,
    with_runs,
    zero_chances,
    zero_curvature,
)
from .stationarity import feedback_coefficients, has_roots_within, lag_coefficients

#: Ordinary fits take a few hundred Newton steps over all their starts and nested models. Only those
#: with far too many parameters come near this many, which take them about ten seconds.
_MOST_STEPS = 8000
#: A larger ``max_iter`` than the default of 500 raises that limit in proportion: 16 is 8000 / 500.
_STEPS_PER_MAX_ITER = 16
#: A step that has to find eigenvalues counts as this many against that limit. It is a rough ratio
#: of their costs, and decides only how soon a hopeless search is cut short.
_COST_OF_ROOTS = 3
#: A model has too many lags if it has fewer than ``_COUNTS_PER_LAG`` counts for each, and more than
#: ``_FEW_LAGS`` of them. Its fit may crawl along the edge of stability without end. With fewer lags
#: it may too, but the steps are cheap. Both numbers are rules of thumb.
_COUNTS_PER_LAG, _FEW_LAGS = 10, 10
#: A step along that edge finds eigenvalues for each parameter. With too many lags it therefore
#: counts as parameters * lags * longest lag / this, which ends the fit within a few seconds.
_ROOTS_PER_STEP = 100


def step_budget(max_iter: int) -> int:
    """The Newton steps after which a search tries no further start, and EM no further step."""
    return max(_MOST_STEPS, _STEPS_PER_MAX_ITER * max_iter)


class Optimum(NamedTuple):
    """Where a local search ended."""

    theta: Floats
    value: float
    n_iter: int
    status: int  # a code of kernels.newton
    path: tuple[float, ...] = ()  # under EM, the value at the start and after each step
    extra_cost: int = 0  # what the run cost beyond its ``n_iter``, in steps

    @property
    def cost(self) -> int:
        return self.n_iter + self.extra_cost


class Objective:
    """The INGARCH log-likelihood as a function of theta, less ``constant`` and any ridge penalty.

    ``held`` has the fixed params, and NaN for the free ones. The first ``drop`` rows add no term.

    Attributes
    ----------
    box : (3, parameters)
        The lower bounds, upper bounds and typical sizes of theta. A fixed parameter has equal
        bounds.
    out : Derivatives
        The gradient, Hessian and constraints of the latest passes. They share memory with the
        solver's ``scratch``, so the solver reads them without a copy.
    passes : Passes
        Its work array holds each row's intensity and other quantities at the latest theta.
    """

    def __init__(self, layout: Layout, rows: Inputs, held: Floats, drop: int) -> None:
        if layout.model.zeros.longest_run:
            rows = with_runs(layout, rows, _presample_counts(layout, rows))
        self.layout = layout
        self.rows = rows
        self.held = held
        self.drop = drop
        self.free = np.isnan(held)
        model = layout.model
        k = layout.size
        size = layout.size + constraints.N_CONSTRAINTS
        self.box = layout.box.copy()
        if np.count_nonzero(self.free) < k:
            np.copyto(self.box[:2], layout.to_theta(held), where=~self.free)
        if len(rows.x):
            self.box[2, model.x_at : layout.n_mean] = _typical_coefficient(rows.x)
        if model.zeros.link == records.LOGISTIC:
            self.box[2, layout.zeros] = _typical_coefficient(rows.zero_design)
        vectors = np.empty((N_VECTORS, size))
        normals = np.empty((constraints.N_CONSTRAINTS, k))
        self.out = Derivatives(
            vectors[GRADIENT, :k],
            np.empty((k, k)),
            vectors[VALUES, : constraints.N_CONSTRAINTS],
            normals,
        )
        self.scratch = newton.Scratch(
            self.box, self.out.hessian, normals, vectors, np.empty((2, size, size))
        )
        last = records.CONSTRAINT_PASS if self.free.any() else records.VALUE_PASS
        if layout.spec.thinning:
            last = records.DRIVE_PASS
        self.passes = Passes(layout, rows, last, drop, self.free, self.out)
        self.constant = self.passes.constant
        if n_penalised := layout.spec.n_penalised:
            weight = layout.spec.alpha * np.count_nonzero(~np.isnan(rows.y[drop:]))
            self.passes.problem = self.passes.problem._replace(ridge=np.full(n_penalised, weight))

        #: The transformed counts, without the missing ones.
        self.z = self.passes.column(records.Z_GIVEN)
        if not self.passes.complete:
            self.z = self.z[~np.isnan(rows.y)]
        self.z_mean = float(self.z.sum()) / self.z.size
        start = {"mean": self.z_mean, "first": self.z[0]}.get(layout.spec.init, 0.0)
        self.passes.work[records.Z : records.MU + 1, : model.pad] = start
        several_lags = model.signed and model.pad > 1
        needs_eigenvalues = several_lags or not has_compiled_bound(layout)
        self._has_root_bounds = model.stationary and needs_eigenvalues
        self._hessian = b"", NOTHING
        self._compiled = not (layout.spec.thinning or rows.python_zeros)

    def counted(self) -> Bools:
        """Which rows add a term to the likelihood."""
        counted = ~np.isnan(self.rows.y)
        counted[: self.drop] = False
        return counted

    def log_likelihood(self, theta: Floats) -> float:
        return self.passes.run(records.VALUE_PASS, theta)

    @property
    def ridge(self) -> Floats:
        """Each parameter's weight in the ridge penalty."""
        weights, x_at = np.zeros(self.layout.size), self.layout.model.x_at
        weights[x_at : x_at + self.passes.problem.ridge.size] = self.passes.problem.ridge
        return weights

    def whole_log_likelihood(self, theta: Floats) -> float:
        """With its constant, and without the penalty."""
        value = self.log_likelihood(theta) + self.constant
        return value + 0.5 * float(self.ridge @ theta**2) if self.layout.spec.alpha else value

    def _differentiate(self, theta: Floats) -> None:
        """Fill in ``out`` at the theta of the last call to ``log_likelihood``."""
        self.passes.run(records.DERIVATIVE_PASS, theta)
        if self.rows.python_zeros is not None:
            zeros = self.layout.zeros
            by_w = self.passes.column(records.Z_ADJOINT)
            self.out.hessian[zeros, zeros] += zero_curvature(self.layout, self.rows, theta, by_w)

    def run(self, which: int, theta: Floats) -> float:
        """One pass, as the solver asks for it when it runs in Python."""
        if which == records.VALUE_PASS:
            return self.log_likelihood(theta)
        if which == records.DERIVATIVE_PASS:
            self._differentiate(theta)
        else:
            self.passes.run(which, theta)
            if self._has_root_bounds:
                spec, model = self.layout.spec, self.layout.model
                thinned = spec.zeros is not None and not (model.signed or spec.thinning)
                if thinned:
                    self.passes.run(records.ZEROS_PASS, theta)
                constraints.fill_root_bounds(self.passes.problem, theta, thinned)
                if model.signed and model.pad > constraints.LONGEST_EXACT:
                    self._lift_needless_bounds(theta)
        return 0.0

    def _lift_needless_bounds(self, theta: Floats) -> None:
        """Mark a broken bound on the roots as slack, if the roots are in fact within it.

        At very long lags, the kernels bound the sum of the coefficients' sizes in place of the
        roots. That is too strict if the signs differ, so the Schur-Cohn test has the last word.
        """
        if self.layout.seasonal:
            return
        no_zeros = np.zeros(self.layout.spec.period)
        for bound, psi in [
            (constraints.ROOTS, lag_coefficients(self.layout, theta, no_zeros)),
            (constraints.FEEDBACK_ROOTS, feedback_coefficients(self.layout, theta)),
        ]:
            is_broken = self.out.values[bound] > newton.FEASIBLE
            if is_broken and has_roots_within(psi[0], 1.0 - records.SLACK / psi.shape[1]):
                self.out.values[bound] = -1.0
                self.out.normals[bound] = 0.0

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The value, gradient and Hessian. Entries of fixed parameters have no meaning."""
        value = self.log_likelihood(theta)
        self._differentiate(theta)
        return value, self.out.gradient.copy(), self.out.hessian.copy()

    def hessian(self, theta: Floats) -> Floats:
        """The Hessian. The latest is cached, since the search and the covariance both need it."""
        if not self.has_hessian_at(theta):
            self._hessian = theta.tobytes(), self.derivatives(theta)[2]
        return self._hessian[1]

    def has_hessian_at(self, theta: Floats) -> bool:
        return self._hessian[0] == theta.tobytes()

    def constraints(self, theta: Floats) -> tuple[Floats, Floats]:
        """The values, at most 0 where they hold, and the gradients of the constraints."""
        self.run(records.CONSTRAINT_PASS, theta)
        return self.out.values.copy(), self.out.normals.copy()

    def chain(self, by_channel: Floats) -> Floats:
        """Turn derivatives in the channels, (4, rows), into those in theta, (parameters, rows).

        The channels are the predictor, the log scale, w and the dispersion. It uses the Jacobian
        that the last call to ``derivatives`` left.
        """
        problem = self.passes.problem
        result = np.zeros((self.layout.size, self.rows.y.size))
        for (parameter, _, _, channel), row in zip(problem.plan, problem.jacobian, strict=True):
            result[parameter] += by_channel[channel] * row[self.layout.model.pad :]
        return result

    def row_scores(self, theta: Floats) -> Floats:
        """Each row's gradient, as (parameters, rows)."""
        self.derivatives(theta)
        return self.chain(self.passes.work[records.FIRST : records.GAIN, self.layout.model.pad :])

    def maximise_from(
        self, start: Floats, max_iter: int, tol: float, known: Floats = NOTHING
    ) -> Optimum:
        """Run Newton's method from ``start``, which is left unchanged.

        ``known`` is the theta of an optimum found before, or empty. A run that heads for it stops
        early with the status ``REPEATED``. With a ``max_iter`` of 0, the start is only moved within
        the constraints and evaluated. The solver runs compiled, except for INAR and for a zero form
        that runs in Python.
        """
        step_cost = self._cost_of_roots() if self._has_root_bounds else 1
        affordable_steps = min(max_iter, max(step_budget(max_iter) // step_cost, 1))

        theta, scratch = start.copy(), self.scratch
        if not self._compiled:
            with np.errstate(all="ignore"):
                value, n_iter, status = newton.maximise(
                    self, theta, known, affordable_steps, tol, scratch
                )
            return Optimum(theta, value, n_iter, status, extra_cost=(step_cost - 1) * n_iter)
        self.passes.prepare(records.DERIVATIVE_PASS, records.CONSTRAINT_PASS)
        # The first try lacks the bounds that need eigenvalues, which most optima keep anyway.
        solve, problem = newton.maximise_compiled, self.passes.problem
        value, first_steps, status = solve(problem, theta, known, max_iter, tol, scratch)
        if not self._has_root_bounds or self.constraints(theta)[0].max() <= newton.FEASIBLE:
            return Optimum(theta, value, first_steps, status)
        theta, problem = start.copy(), self.passes.with_root_bounds()
        value, n_iter, status = solve(problem, theta, known, affordable_steps, tol, scratch)
        extra_cost = first_steps + (step_cost - 1) * n_iter
        return Optimum(theta, value, n_iter, status, extra_cost=extra_cost)

    @property
    def has_too_many_lags(self) -> bool:
        n_lags = self.layout.spec.n_lags
        return n_lags > _FEW_LAGS and _COUNTS_PER_LAG * n_lags > self.z.size

    def _cost_of_roots(self) -> int:
        if not self.has_too_many_lags:
            return _COST_OF_ROOTS
        work = self.layout.size * self.layout.spec.n_lags * self.layout.model.pad
        return max(work // _ROOTS_PER_STEP, _COST_OF_ROOTS)


def _presample_counts(layout: Layout, rows: Inputs) -> Floats:
    """Stand-ins for the pre-sample counts. All that matters is whether they are zero."""
    observed = rows.y[~np.isnan(rows.y)]
    by_init = {"mean": observed.sum(), "first": observed[0], "zero": 0.0}
    return np.full(layout.model.pad, by_init.get(layout.spec.init, 1.0))


def _typical_coefficient(design: Floats) -> Floats:
    """For each term of a (terms, rows) design, the coefficient whose largest effect is typical."""
    largest = np.maximum(design.max(axis=1), -design.min(axis=1))
    return TYPICAL_SIZE / np.maximum(largest, 1e-100)


def inar_inputs(passes: Passes, theta: Floats) -> Floats:
    """Run the drive pass, and return lam, w and the thinning probabilities, as (rows, 2 + lags)."""
    layout, rows = passes.layout, passes.rows
    passes.run(records.DRIVE_PASS, theta)
    seasons = rows.season_of_each() % layout.spec.period  # A nested model may have no period.
    lam = np.clip(passes.column(records.MU) * passes.column(records.FACTOR), TINY, HUGE)
    thinning = theta[layout.model.obs_at].T[seasons]
    return np.ascontiguousarray(np.column_stack([lam, passes.zero_chances(), thinning]))


class InarObjective(Objective):
    """The INAR log-likelihood, with a term for each observed count whose lags are observed too.

    A row's term depends on theta through 3 + lags channels: log(lam), w, d and the thinning
    probabilities. ``log_likelihood`` leaves the derivatives in those in ``_first``, (counted rows,
    channels), and ``_second``, (counted rows, channels, channels).
    """

    def __init__(self, layout: Layout, rows: Inputs, held: Floats, drop: int) -> None:
        super().__init__(layout, rows, held, drop)
        model, y = layout.model, rows.y
        self.constant = 0.0
        self.passes.work[records.Z, : model.pad] = np.nanmean(y)
        padded = np.concatenate([np.full(model.pad, np.nan), y])
        past = padded[model.pad + np.arange(y.size)[:, None] - model.obs_lags]
        self._counted = ~np.isnan(y + past.sum(axis=1))
        self._counted[:drop] = False
        self._y = y[self._counted]
        self._past = past[self._counted]
        self._seasons = rows.season_of_each()[self._counted] % layout.spec.period
        n = self._y.size
        channels = 3 + model.obs_lags.size
        self._first = np.empty((n, channels))
        self._second = np.empty((n, channels, channels))

    def counted(self) -> Bools:
        return self._counted

    def log_likelihood(self, theta: Floats) -> float:
        model = self.layout.model
        inputs = inar_inputs(self.passes, theta)[self._counted]
        if not (inputs[:, 1].min() >= 0.0 and inputs[:, 1].max() < 1.0):
            return -np.inf
        table = np.column_stack([self._y, inputs[:, :2], self._past, inputs[:, 2:]])
        table = np.ascontiguousarray(table)
        values = np.empty(self._y.size)
        d = float(np.expm1(theta[model.dispersion_at])) if model.dispersion_at >= 0 else 0.0
        transitions(model, d, table, values, self._first, self._second)
        value = float(values.sum())
        return value if value < np.inf else -np.inf

    def _jacobian(self, theta: Floats) -> Floats:
        """The derivatives of log(lam), w, d and the thinnings, as (rows, channels, parameters)."""
        layout, model, counted = self.layout, self.layout.model, self._counted
        jacobian = np.zeros((*self._first.shape, layout.size))
        t = np.arange(self._y.size)
        intercepts = model.intercept_at[self._seasons]
        jacobian[t, 0, intercepts] = 1.0 / np.maximum(theta[intercepts], TINY)
        jacobian[:, 0, model.x_at : layout.n_mean] = self.rows.x.T[counted]
        jacobian[:, 1, layout.zeros] = zero_chances(layout, self.rows, theta)[1].T[counted]
        if model.dispersion_at >= 0:
            jacobian[:, 2, model.dispersion_at] = np.exp(theta[model.dispersion_at])
        for i, at in enumerate(model.obs_at):
            jacobian[t, 3 + i, at[self._seasons]] = 1.0
        return jacobian

    def _differentiate(self, theta: Floats) -> None:
        """Apply the chain rule: the Hessian is J' second J, plus the channels' second derivatives.

        Three channels are not linear in theta: log(lam) in the intercepts, d in log(1 + d), and w.
        """
        gradient, hessian = self.out.gradient, self.out.hessian
        layout = self.layout
        model = self.layout.model
        jacobian = self._jacobian(theta)
        flat = jacobian.reshape(-1, layout.size)
        gradient[:] = self._first.ravel() @ flat
        hessian[:] = flat.T @ (self._second @ jacobian).reshape(flat.shape)
        intercepts = layout.intercepts
        log_curvature = gradient[intercepts] / np.maximum(theta[intercepts], TINY)
        hessian[intercepts, intercepts] -= log_curvature
        if model.dispersion_at >= 0:
            hessian[model.dispersion_at, model.dispersion_at] += gradient[model.dispersion_at]
        by_w = np.zeros(self.rows.y.size)
        by_w[self._counted] = self._first[:, 1]
        hessian[layout.zeros, layout.zeros] += zero_curvature(layout, self.rows, theta, by_w)

    def row_scores(self, theta: Floats) -> Floats:
        self.log_likelihood(theta)
        return np.einsum("tc,tck->kt", self._first, self._jacobian(theta))
