"""The search for a likelihood's highest optimum, from several starts and from nested models."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from ..kernels import newton, records
from ..kernels.records import Floats
from .likelihood import InarObjective, Objective, Optimum, step_budget
from .parameters import Layout, Spec, layout_of
from .passes import NOTHING, Inputs
from .process import process_of
from .stability import instability
from .starts import Starts, embed, simpler, without_seasons

#: An estimate this many standard errors from zero leaves no room for another optimum in practice. A
#: lower value would spare more starts, and miss more optima.
_CLEAR_ERRORS = 6.0
#: Optima whose log-likelihoods differ by less than this are taken to be the same. It is far above
#: the solver's default tolerance, and far below any difference that matters to a test or criterion.
_SAME_LOGLIK = 1e-5
#: A converged optimum gives way only to one that is higher by this much, so that rounding does not
#: choose between them. Only its order of magnitude matters.
_REAL_GAIN = _SAME_LOGLIK / 100
#: After this many runs that stall or use up their steps, the likelihood is taken to have no
#: optimum. Such runs are the slowest. The number is set by hand, and trades time against a last
#: chance.
_PATIENCE = 4
#: A series of more than twice this many rows is first fitted to this many, whose work arrays fit in
#: the processor's cache.
_PILOT_ROWS = 100_000
#: The most results that fits share, which take about 20 MB. Only a search over a large panel has
#: more.
_MOST_CACHED = 5000


def objective_of(layout: Layout, rows: Inputs, held: Floats, drop: int) -> Objective:
    kind = InarObjective if layout.spec.thinning else Objective
    return kind(layout, rows, held, drop)


class Doubts(NamedTuple):
    """Whether the dynamics, and the zeros, are so weakly decided that other optima may exist."""

    dynamics: bool
    zeros: bool


class Found(NamedTuple):
    """What a search ends with."""

    best: Optimum
    tried: list[tuple[Floats, float]]  # each start, with the log-likelihood that it led to
    steps: dict[Spec, int]  # Newton steps spent on this model, and on each that it nests


#: While fits share their searches: the results so far, by ``_key``.
_FOUND: ContextVar[dict[Any, Found] | None] = ContextVar("found", default=None)


@contextmanager
def sharing_optima() -> Iterator[None]:
    """Within it, a model is searched once for the same rows, whether as a candidate or as nested.

    A search depends on nothing but its key, so no result depends on what was fitted before.
    """
    token = _FOUND.set({})
    try:
        yield
    finally:
        _FOUND.reset(token)


def _key(spec: Spec, rows: Inputs, held: Floats, *settings: float) -> Any:
    """All that a search depends on, but for the code of a zero form that runs in Python."""
    arrays = [field for field in rows if isinstance(field, np.ndarray)]
    digest = hashlib.blake2b(held.tobytes())
    for array in arrays:
        digest.update(array.tobytes())
    sizes = tuple(array.size for array in arrays)
    return spec, digest.digest(), sizes, rows.first, *settings


def _shared(key: Any, run: Callable[[], Found]) -> Found:
    """The cached result for ``key``, or else ``run()``. The least recently used is evicted."""
    found = _FOUND.get()
    assert found is not None
    result = found.pop(key, None) or run()
    found[key] = result  # Inserting it again moves it to the end.
    if len(found) > _MOST_CACHED:
        del found[next(iter(found))]
    return result


def search(objective: Objective, max_iter: int, tol: float) -> Found:
    """The best optimum that the usual starts reach."""
    run, rows = Search(objective, max_iter, tol).run, objective.rows
    if _FOUND.get() is None or rows.python_zeros is not None:
        with sharing_optima():  # The models that this one nests may nest the same.
            return run()
    key = _key(objective.layout.spec, rows, objective.held, objective.drop, max_iter, tol)
    return _shared(key, run)


class Search:
    """Keeps the best of several local searches.

    ``agreed`` tells whether every run so far has converged to the same log-likelihood. ``failures``
    counts the runs that stalled or used up their steps.
    """

    def __init__(self, objective: Objective, max_iter: int, tol: float) -> None:
        self.objective, self.max_iter, self.tol = objective, max_iter, tol
        self.tried: list[tuple[Floats, float]] = []
        self.best = Optimum(NOTHING, -np.inf, 0, newton.INFEASIBLE)
        self.agreed, self.failures = True, 0
        #: Newton's steps for this model, and for each that it nests.
        self.n_steps = 0
        self.nested_steps: dict[Spec, int] = {}

    def attempt(self, starts: Iterable[Floats]) -> Optimum:
        """Run Newton's method from each start, and return the best optimum so far.

        It stops early after too many failures, or once it has a feasible point and has spent its
        budget of steps.
        """
        for start in starts:
            best = self.best
            has_point = best.status != newton.INFEASIBLE
            all_steps = self.n_steps + sum(self.nested_steps.values())
            is_over_budget = has_point and all_steps >= step_budget(self.max_iter)
            if self.failures >= _PATIENCE or is_over_budget:
                break
            known = best.theta if best.status == newton.CONVERGED else NOTHING
            optimum = self.objective.maximise_from(start, self.max_iter, self.tol, known)
            self.n_steps += optimum.cost
            if not self._ran_away(optimum) or not self.tried:
                repeated = optimum.status == newton.REPEATED
                self.tried.append((start, best.value if repeated else optimum.value))
            if optimum.status == newton.REPEATED:
                continue
            if optimum.status in (newton.OUT_OF_STEPS, newton.STALLED):
                self.failures += 1
            has_other_loglik = best.theta.size and abs(optimum.value - best.value) > _SAME_LOGLIK
            if optimum.status != newton.CONVERGED or has_other_loglik:
                self.agreed = False
            if self._is_better(optimum):
                self.best = optimum
        return self.best

    def _is_better(self, optimum: Optimum) -> bool:
        best = self.best
        gain = optimum.value - best.value
        if best.status == newton.CONVERGED:
            return gain > _REAL_GAIN and not self._ran_away(optimum)
        # A true optimum is preferred to a point just as high.
        if optimum.status == newton.CONVERGED:
            return gain > -_SAME_LOGLIK or self._ran_away(best)
        return gain > 0.0

    def _ran_away(self, optimum: Optimum) -> bool:
        """Whether a run failed to converge, and ended at or near the edge of stability."""
        layout = self.objective.layout
        if (
            optimum.status not in (newton.OUT_OF_STEPS, newton.STALLED)
            or not layout.model.stationary
        ):
            return False
        process = process_of(layout, layout.to_params(optimum.theta))
        return bool(instability(process, self.objective.rows))

    @property
    def found(self) -> Found:
        steps = self.nested_steps | {self.objective.layout.spec: self.n_steps}
        return Found(self.best, self.tried, steps)

    def run(self) -> Found:
        """Search from the usual starts, and from more only while another optimum seems possible.

        1. A very long series starts from the fit to its first rows, which is enough unless it
           leaves doubts.
        2. Every other search tries ``Starts.first``. A periodic model also starts from the fit
           without seasons.
        3. If the dynamics or the zeros are in doubt, it tries other values of those.
        4. If the runs disagree, or a logistic zero form is in doubt, it starts from the fits of the
           nested models.
        5. If no start was feasible, it tries one with no dynamics.
        """
        if self.objective.rows.y.size > 2 * _PILOT_ROWS:
            converged = self.attempt(self._pilot()).status == newton.CONVERGED
            if converged and not any(self._doubts()):
                return self.found
        starts = Starts(self.objective)
        spec = self.objective.layout.spec
        is_periodic = spec.period > 1 and bool(spec.varying)
        non_periodic = self._nested(without_seasons(spec)) if is_periodic else []
        self.attempt([*non_periodic, *starts.first()])

        def best_so_far() -> Floats:
            return self.best.theta if self.best.theta.size else starts.base

        doubts = self._doubts()
        if doubts.dynamics:
            self.attempt(starts.other_dynamics(best_so_far()))
        if spec.zeros is not None and (doubts.zeros or not self.agreed):
            self.attempt(starts.other_zeros(best_so_far()))
        # A logistic form can single out almost any few zeros, with an optimum for each choice.
        logistic = spec.zeros is not None and spec.zeros.link == records.LOGISTIC
        if not self.agreed or (doubts.zeros and logistic):
            self.attempt(start for inner in simpler(spec) for start in self._nested(inner))
        if self.best.status == newton.INFEASIBLE:
            self.attempt([starts.point(starts.base, 0.0, 0.0, 0.0)])
        return self.found

    def _pilot(self) -> list[Floats]:
        """The optimum of the first rows, which fit in the processor's cache, as a start for all."""
        objective = self.objective
        rows = self.objective.rows
        if rows.python_zeros or not (rows.y[objective.drop : _PILOT_ROWS] > 0).any():
            return []
        first = rows.head(_PILOT_ROWS)
        pilot = objective_of(objective.layout, first, objective.held, objective.drop)
        if not pilot.counted().any():
            return []
        theta = search(pilot, self.max_iter, self.tol).best.theta
        return [theta] if theta.size else []

    def _nested(self, spec: Spec) -> list[Floats]:
        """The best fit of a nested model, as a start. No fit from there can end below it."""
        objective, inner = self.objective, layout_of(spec)
        layout, rows, drop = objective.layout, objective.rows, objective.drop
        outer = dict(zip(layout.names, objective.held, strict=True))
        held = np.array([outer.get(name, np.nan) for name in inner.names])
        if spec.zeros != layout.spec.zeros:
            n_terms = inner.size - inner.model.zeros.at
            rows = rows._replace(zero_design=np.ones((n_terms, rows.y.size)))
        found = _shared(
            _key(spec, rows, held, drop, self.max_iter, self.tol),
            lambda: Search(objective_of(inner, rows, held, drop), self.max_iter, self.tol).run(),
        )
        self.nested_steps |= found.steps
        return [embed(layout, inner, found.best.theta)] if found.best.theta.size else []

    def _doubts(self) -> Doubts:
        """Whether the best optimum so far leaves room for a higher one.

        Everything is in doubt if the runs disagree, or the information is singular. Otherwise
        standard errors decide, from the information of the parameters that are off their bounds.

        The dynamics are in doubt if the likelihood may be multimodal, and the sum of the obs
        coefficients is not clear of zero. With feedback they always are, unless there is one lag of
        each kind and no covariate under a signed link. The zeros are in doubt if their parameters
        are imprecise, and always under a hurdle, a sinusoid or a form that runs in Python.
        """
        if not self.agreed:
            return Doubts(True, True)
        objective, theta = self.objective, self.best.theta
        layout = objective.layout
        model = layout.model
        p, q = model.obs_lags.size, model.mean_lags.size
        # Without feedback, thinning or scale covariates, it is concave in the obs coefficients.
        may_be_multimodal = q > 0 or (p > 0 and (layout.spec.thinning or model.scaled))
        if not may_be_multimodal and model.zeros.link == records.NO_ZEROS:
            return Doubts(False, False)
        inside = (objective.box[0] < theta) & (theta < objective.box[1])
        both_inside = inside & inside[:, None]
        identity = np.identity(theta.size)
        information = np.where(both_inside, -objective.hessian(theta), identity)
        *_, inverse, is_singular = dgesv(information, identity)  # NumPy's inv has slow checks.
        if is_singular:
            return Doubts(True, True)
        covariance = both_inside * inverse

        def is_clear_of_zero(at: Collection[int]) -> bool:
            """Whether the sum of these parameters is far from zero."""
            variance = sum(covariance[i, j] for i in at for j in at)
            return bool(0.0 < _CLEAR_ERRORS**2 * variance < sum(theta[i] for i in at) ** 2)

        signed_covariates = model.signed and len(objective.rows.x) > 0
        has_competing_terms = q > 1 or (q == 1 and (p != 1 or signed_covariates))
        dynamics = has_competing_terms or (
            may_be_multimodal and not is_clear_of_zero(set(model.obs_at.ravel().tolist()))
        )
        if model.zeros.link == records.LOGISTIC:
            # Each term's effect must be known to within 1 on the logit scale: ten typical sizes.
            typical_sizes = objective.box[2, layout.zeros]
            scaled_variances = covariance.diagonal()[layout.zeros] / typical_sizes**2
            zeros = not 0.0 <= scaled_variances.min() <= scaled_variances.max() < 10.0**2
        elif model.zeros.link == records.LINEAR:
            zeros = not is_clear_of_zero(range(model.zeros.at, layout.size))
        else:
            zeros = model.zeros.link != records.NO_ZEROS
        # If the count part might explain the zeros instead, its dynamics are in doubt too.
        return Doubts(dynamics or zeros, zeros or model.hurdle)
