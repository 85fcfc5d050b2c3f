"""A model's inputs on some rows, and the compiled passes over them.

A *stage* is a small kernel that takes a ``Problem`` and theta, and writes into the problem's
arrays. A *pass* is a list of stages, which this module picks to suit the model:

- ``ZEROS_PASS`` gives each row's zero probability.
- ``DRIVE_PASS`` adds the intercepts, the covariates' effects and the scale factors.
- ``FILTER_PASS`` adds the recursion, and so the intensities.
- ``VALUE_PASS`` adds the log-likelihood.
- ``DERIVATIVE_PASS`` gives the gradient and Hessian, and must follow a value pass at that theta.
- ``CONSTRAINT_PASS`` gives the values and gradients of the constraints.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._core.zero_forms import PythonZeros, differences
from .._data.roles import NO_ROWS
from ..kernels import constraints, derivatives, records, recursion
from ..kernels.extra_zeros import zero_probabilities
from ..kernels.families import NBINOM, NBINOM1, POISSON
from ..kernels.jit import address
from ..kernels.links import feeds_back_intensity
from ..kernels.records import Bools, Derivatives, Floats, Ints, Model, Problem, SeriesArrays
from ..kernels.recursion import run_pass
from .parameters import Layout, Spec, reads_counts

NOTHING = np.empty(0)
NO_SEASONS = np.empty(0, dtype=np.int64)
#: The relative step for the finite-difference Hessian of a zero form that runs in Python. It is
#: long because the Jacobians that it compares may be finite differences themselves, whose errors a
#: short step would magnify.
_CURVATURE_STEP = 1e-3


Stage = Callable[[Problem, Floats], None]

#: The width of the table of stages. It must hold the longest pass, which is that of the
#: derivatives.
_MOST_STAGES = 10
_NO_MATRIX = np.empty((0, 0))
_NO_PLAN = np.empty((0, 4), dtype=np.int64)
_NO_DERIVATIVES = Derivatives(NOTHING, _NO_MATRIX, NOTHING, _NO_MATRIX)


class Inputs(NamedTuple):
    """Consecutive rows of one series, as a model reads them. Time is every array's last axis."""

    y: Floats  # NaN where missing
    x: Floats  # (covariates, n)
    exposure: Floats  # empty without one
    zero_design: Floats  # (terms, n)
    first: int  # the position of the first row
    seasons: Ints  # of each row's coefficients, from 0; empty if they have no period
    #: The rows with no exposure, or empty. Their counts are zero for certain. To the recursion they
    #: are missing ones, at the mean exposure.
    closed: Bools
    python_zeros: PythonZeros | None = None
    trials: Floats = NOTHING  # empty unless the family is bounded
    censored: Bools = NO_ROWS  # those whose count is a lower bound, or empty

    def season_of_each(self) -> Ints:
        return self.seasons if self.seasons.size else np.zeros(self.y.size, dtype=np.int64)

    def head(self, n: int) -> "Inputs":
        """The first n rows."""
        arrays: dict[str, Any] = {
            name: value for name, value in self._asdict().items() if isinstance(value, np.ndarray)
        }
        return self._replace(**{name: array[..., :n].copy() for name, array in arrays.items()})


def with_runs(layout: Layout, rows: Inputs, before: Floats) -> Inputs:
    """The rows, with the zero design of a form whose zeros persist; unchanged for any other form.

    That design is a constant and log(1 + run), where the run is the number of zeros just before a
    row, up to ``longest_run``. ``before`` has the z just before the rows. A missing count ends a
    run, as its imputed mean does.
    """
    longest = layout.model.zeros.longest_run
    if not longest:
        return rows
    is_zero = np.concatenate([before, rows.y]) == 0.0
    positions = np.arange(is_zero.size + 1)
    began = np.maximum.accumulate(np.where(np.append(False, is_zero), 0, positions))
    runs = np.minimum(positions - began, longest)[before.size : -1]
    return rows._replace(zero_design=np.array([np.ones(runs.size), np.log1p(runs)]))


def zero_chances(layout: Layout, rows: Inputs, theta: Floats) -> tuple[Floats, Floats]:
    """Each row's zero probability, and its Jacobian of shape (zero parameters, n)."""
    zeros, n = layout.model.zeros, rows.y.size
    if zeros.link == records.NO_ZEROS:
        return np.zeros(n), np.empty((0, n))
    if rows.python_zeros is not None:
        zero_params = theta[layout.zeros]
        return rows.python_zeros.probability(zero_params), rows.python_zeros.jacobian(zero_params)
    w, link_derivative, link_curvature = np.empty((3, n))
    zero_probabilities(zeros, theta, rows.zero_design, w, link_derivative, link_curvature)
    jacobian = rows.zero_design * link_derivative
    if zeros.floor_at >= 0:
        jacobian = np.vstack([jacobian, np.ones(n)])
    return w, jacobian


def zero_curvature(layout: Layout, rows: Inputs, theta: Floats, weights: Floats) -> Floats:
    """The sum over rows t of weights[t] times the Hessian of w_t in the zero form's parameters.

    With the log-likelihood's derivatives in w as the weights, this is the term that the chain rule
    adds to its Hessian when w is not linear in those parameters.
    """
    zeros = layout.model.zeros
    size = layout.size - layout.model.zeros.at
    result = np.zeros((size, size))
    if rows.python_zeros is not None:
        jacobian = rows.python_zeros.jacobian
        hessian = differences(
            lambda zero_params: jacobian(zero_params) @ weights,
            theta[layout.zeros],
            layout.box[:2, layout.zeros],
            _CURVATURE_STEP,
        )
        return 0.5 * (hessian + hessian.T)
    if size:
        w, link_derivative, link_curvature = np.empty((3, rows.y.size))
        zero_probabilities(zeros, theta, rows.zero_design, w, link_derivative, link_curvature)
        terms = len(rows.zero_design)
        weighted_design = rows.zero_design * (weights * link_curvature)
        result[:terms, :terms] = weighted_design @ rows.zero_design.T
    return result


class Passes:
    """A model's passes over some rows, with the arrays that they write into.

    Parameters
    ----------
    layout, rows
        The model and its inputs.
    last : int
        The passes up to this one are compiled at once, and a later one when it is first run. Up to
        ``DRIVE_PASS``, the work array has no rows for derivatives.
    drop : int
        The number of first rows that add no term to the likelihood.
    free : (parameters,), optional
        Which parameters to differentiate in. The derivative pass needs it.
    out : Derivatives
        Where the derivative and constraint passes write their results.

    Attributes
    ----------
    work : (quantities, pad + n)
        Its rows are named in ``kernels.records``. Each pass overwrites some of them, so copy what
        must last. Setting the pre-sample z and mu is left to the caller, unless they depend on
        theta.
    complete : bool
        Whether no count is missing or censored.
    """

    def __init__(
        self,
        layout: Layout,
        rows: Inputs,
        last: int,
        drop: int = 0,
        free: records.Bools | None = None,
        out: Derivatives = _NO_DERIVATIVES,
    ) -> None:
        self.layout, self.rows = layout, rows
        model, n = layout.model, rows.y.size
        exact = np.where(rows.censored, np.nan, rows.y) if rows.censored.size else rows.y
        self.complete = not np.isnan(exact.sum())
        height = records.FIRST
        if last > records.DRIVE_PASS:
            height = records.FEEDBACK + model.obs_lags.size + model.mean_lags.size + 1
        self.work = np.empty((height, model.pad + n))
        #: The part of the log-likelihood that no parameter affects.
        self.constant = recursion.load_counts(model.link, rows.y, rows.exposure, drop, self.work)
        if not self.complete:
            self.column(records.BOUND)[:] = np.where(np.isnan(exact), np.nan_to_num(rows.y), 0.0)
        if rows.trials.size:
            self.column(records.TRIALS)[:] = rows.trials
        design = rows.zero_design
        if rows.python_zeros is not None:
            self.work[records.W_DERIVATIVE] = 1.0
            design = np.zeros((layout.size - model.zeros.at, n))
        plan, lags, jacobian = _NO_PLAN, model.mean_lags, _NO_MATRIX
        if free is not None:
            plan, lags = _plan(layout, free.tobytes(), self.complete)
            jacobian = np.empty((len(plan), model.pad + n))
        seasons = rows.seasons if layout.spec.period > 1 else NO_SEASONS
        series = SeriesArrays(exact, rows.x, rows.exposure, design, seasons, self.complete)
        self._prepared = frozenset(range(last + 1))
        stages = _stages(layout, self.complete, self._prepared)
        self.problem = Problem(
            model, series, drop, NOTHING, lags, plan, self.work, jacobian, stages, out, NOTHING
        )

    def prepare(self, *passes: int) -> None:
        """Compile these passes too."""
        if not self._prepared.issuperset(passes):
            wanted = self._prepared.union(passes)
            stages = _stages(self.layout, self.complete, wanted)
            self._prepared, self.problem = wanted, self.problem._replace(stages=stages)

    def column(self, row: int) -> Floats:
        """A row of the work array, without its pre-sample part."""
        return self.work[row, self.layout.model.pad :]

    def zero_chances(self) -> Floats:
        if self.layout.spec.zeros is None:
            return np.zeros(self.rows.y.size)
        return self.column(records.W)

    def with_root_bounds(self) -> Problem:
        """The problem with one more stage, which bounds the roots of the recursion."""
        stages = self.problem.stages.copy()
        stages[records.CONSTRAINT_PASS, -2] = stages[records.ZEROS_PASS, 0]
        stages[records.CONSTRAINT_PASS, -1] = _address(constraints.bound_roots)
        return self.problem._replace(stages=stages)

    def run(self, which: int, theta: Floats) -> float:
        """Run one pass at theta. A value pass returns the log-likelihood, less ``constant``.

        Kernels cannot call a zero form that runs in Python, so its probabilities and their Jacobian
        are filled in first. Invalid probabilities give a value of minus infinity.
        """
        if which not in self._prepared:
            self.prepare(which)
        python_zeros = self.rows.python_zeros
        if python_zeros is not None:
            w = self.column(records.W)
            w[:] = python_zeros.probability(theta[self.layout.zeros])
            if which == records.VALUE_PASS and not (w.min() >= 0.0 and w.max() < 1.0):
                return -np.inf
            if which > records.VALUE_PASS:
                self.problem.series.zero_design[:] = python_zeros.jacobian(theta[self.layout.zeros])
        return run_pass(self.problem, which, theta)


def has_compiled_bound(layout: Layout) -> bool:
    """Whether stationarity is a bound on a sum or a product, and not on a spectral radius."""
    model = layout.model
    if layout.spec.thinning:
        return False
    return layout.spec.period == 1 or model.pad == 1 or (model.signed and not layout.seasonal)


@lru_cache(maxsize=1024)
def _stages(layout: Layout, complete: bool, wanted: frozenset[int]) -> Ints:
    """The addresses of the ``wanted`` passes' stages, as (passes, stages), padded with zeros.

    Taking a stage's address compiles it, so the other passes are left empty.
    """
    passes = {
        **_value_passes(layout.model, complete),
        records.DERIVATIVE_PASS: _derivative_pass(layout.model, complete),
        records.CONSTRAINT_PASS: _constraint_pass(layout),
    }
    table = np.zeros((len(passes), _MOST_STAGES), dtype=np.int64)
    for which, stages in passes.items():
        if which in wanted:
            table[which, : len(stages)] = [_address(stage) for stage in stages]
    return table


def _has_nonlinear_feedback(model: Model) -> bool:
    """Whether the recursion is not linear even where all counts are observed."""
    return feeds_back_intensity(model.link) and model.mean_lags.size > 0


def _likelihood_stages(model: Model, complete: bool) -> list[Stage]:
    """From the intensities to each row's log-likelihood."""
    vectorised = {
        POISSON: recursion.poisson_rows,
        NBINOM: recursion.nbinom_rows,
        NBINOM1: recursion.nbinom_rows,
    }
    stages: list[Stage] = [vectorised.get(model.family, recursion.other_family_rows)]
    if model.family not in vectorised or model.hurdle or not complete:
        stages.append(recursion.correct_rows)
    if model.zeros.link != records.NO_ZEROS:
        stages.append(recursion.zero_form_rows)
    return stages


def _value_passes(model: Model, complete: bool) -> dict[int, list[Stage]]:
    """The passes up to the likelihood's value, each of which includes the one before."""
    zeros: list[Stage] = []
    if model.zeros.link not in (records.NO_ZEROS, records.GIVEN):
        zeros.append(recursion.fill_zero_probabilities)

    drive: list[Stage] = [recursion.drive]
    if model.scaled:
        drive.append(recursion.apply_scale)
    drive += zeros

    has_gaps = reads_counts(model) and not complete
    is_by_row = has_gaps or _has_nonlinear_feedback(model)
    recur = recursion.recur_by_row if is_by_row else recursion.recur
    filtering = [*drive, recur, recursion.fill_intensities]

    value = [*filtering, *_likelihood_stages(model, complete)]
    if model.start != records.CONSTANT_START:
        value.insert(0, recursion.start_from_theta)
    return {
        records.ZEROS_PASS: zeros,
        records.DRIVE_PASS: drive,
        records.FILTER_PASS: filtering,
        records.VALUE_PASS: value,
    }


def _derivative_pass(model: Model, complete: bool) -> list[Stage]:
    """The stages that give the gradient and Hessian, without those that this model does not need.

    Past counts are usually constants, but z depends on the parameters in two cases, each of which
    needs further stages. A missing count is replaced by its mean (``has_gaps``), and scale
    covariates divide the counts (``rescaled``). The stages for gaps allow for scale covariates too.
    """
    has_gaps = model.obs_lags.size > 0 and not complete
    rescaled = model.obs_lags.size > 0 and complete and model.scaled
    stages: list[Stage] = [derivatives.begin]
    if has_gaps:
        stages.append(derivatives.fill_gains)
    if rescaled:
        stages.append(derivatives.fill_scale_gain)
    if _has_nonlinear_feedback(model):
        stages.append(derivatives.fill_feedback_derivatives)
    stages.append(derivatives.fill_jacobian)
    if has_gaps or rescaled or model.start != records.CONSTANT_START or model.mean_lags.size:
        stages.append(derivatives.add_recursion_curvature)
    if _has_nonlinear_feedback(model):
        stages.append(derivatives.add_feedback_curvature)
    if model.start == records.MARGINAL_START:
        stages.append(derivatives.add_start_curvature)
    if has_gaps:
        stages.append(derivatives.add_z_curvature)
    if rescaled:
        stages.append(derivatives.add_scale_curvature)
    stages.append(derivatives.add_cross_products)
    if model.zeros.link not in (records.NO_ZEROS, records.LINEAR):
        stages.append(derivatives.add_zero_curvature)
    return stages


def _constraint_pass(layout: Layout) -> list[Stage]:
    model = layout.model
    stages: list[Stage] = [constraints.begin]
    if model.stationary and has_compiled_bound(layout):
        stages.append(constraints.bound_persistence)
    if model.stationary and model.signed:
        if not layout.seasonal and layout.has_several_lags:
            stages.append(constraints.bound_real_roots)
        if layout.seasonal and model.pad == 1 and model.mean_lags.size:
            stages.append(constraints.bound_periodic_feedback)
    return stages


@cache
def _address(stage: Stage) -> int:
    """Compile a stage, and return its address. The example only supplies the argument types."""
    model = Layout(Spec()).model
    series = SeriesArrays(NOTHING, _NO_MATRIX, NOTHING, _NO_MATRIX, NO_SEASONS, True)
    example = Problem(
        model,
        series,
        0,
        NOTHING,
        model.obs_lags,
        _NO_PLAN,
        _NO_MATRIX,
        _NO_MATRIX,
        _NO_PLAN,
        _NO_DERIVATIVES,
        NOTHING,
    )
    return address(stage, example, NOTHING)


@lru_cache(maxsize=1024)
def _plan(layout: Layout, free_mask: bytes, complete: bool) -> tuple[Ints, Ints]:
    """Which rows the Jacobian of the four channels has, for the free parameters.

    A *direct* row is a parameter's effect on a channel of the same row of data. A *recursive* row
    passes through the recursion. A direct parameter also gets a recursive row, of kind ``ECHO``, if
    it reaches later rows by changing z. ``free_mask`` is a boolean array as bytes, which can be
    cached.

    Returns
    -------
    plan : (Jacobian rows, 4)
        Each row's parameter, kind, argument and channel, with the direct rows first. The argument
        is the index of the lag, covariate or zero term; or for an echo, of its direct row.
    lags : (feedback lags,)
        The lags at which the predictor feeds back. With missing counts they end with the obs lags,
        since a missing count's mean takes its place.
    """
    model, zeros = layout.model, layout.model.zeros
    direct = []
    recursive = [(j, records.BY_INTERCEPT, 0, records.NU) for j in layout.intercepts]
    for kind, positions in ((records.BY_OBS, model.obs_at), (records.BY_MEAN, model.mean_at)):
        recursive += [
            (j, kind, i, records.NU) for i, at in enumerate(positions) for j in np.unique(at)
        ]
    for c, effect in enumerate(model.effects):
        if effect == records.INTERNAL:
            recursive.append((model.x_at + c, records.BY_INTERNAL, c, records.NU))
        else:
            channel = records.LOG_SCALE if effect == records.SCALE else records.NU
            direct.append((model.x_at + c, records.BY_COLUMN, c, channel))
    if model.dispersion_at >= 0:
        direct.append((model.dispersion_at, records.BY_DISPERSION, 0, records.DISPERSION))
    for j in range(zeros.at, layout.size):
        kind = records.BY_FLOOR if j == zeros.floor_at else records.BY_ZERO
        direct.append((j, kind, j - zeros.at, records.ZERO))

    direct = [row for row in direct if free_mask[row[0]]]
    recursive = [row for row in recursive if free_mask[row[0]]]
    for r, (parameter, _, _, channel) in enumerate(direct):
        if model.obs_lags.size and (channel == records.LOG_SCALE or not complete):
            recursive.append((parameter, records.ECHO, r, records.NU))
    lags = model.mean_lags if complete else np.concatenate([model.mean_lags, model.obs_lags])
    return np.array(direct + recursive, dtype=np.int64).reshape(-1, 4), lags
