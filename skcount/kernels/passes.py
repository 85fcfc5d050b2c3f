"""Running a pass over the data: the stages that a model needs, one after another."""

import math

from .jit import call_stage, kernel, never_inline
from .records import SPARE, VALUE_PASS, Floats, Problem
from .vectors import total


@kernel
def run_pass(problem: Problem, which: int, theta: Floats) -> float:
    """Run a pass. The value pass returns the log-likelihood, or -inf where theta is impossible."""
    never_inline()
    for i in range(problem.stages.shape[1]):
        if problem.stages[which, i]:
            call_stage(problem.stages[which, i], problem, theta)
    if which != VALUE_PASS:
        return 0.0
    value = total(problem.work[SPARE, problem.model.pad + problem.drop :])
    return value if value < math.inf else -math.inf
