"""The loops that a panel spends its time in are vectorised in numba's output."""

import platform
import re

import numba
import numpy as np
import pytest

from skcount.kernels import (
    row_derivatives,
    segments,
    smoothing,
    smoothing_paths,
    smoothing_scores,
    vectors,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        platform.machine() not in ("x86_64", "AMD64"), reason="LLVM's choices vary by processor"
    ),
]

ROW, TABLE = np.ones(8), np.ones((8, 8))
DERIVATIVES, ZEROS = (
    row_derivatives.RowDerivatives(*TABLE[:6]),
    row_derivatives.ZeroRowDerivatives(*TABLE[:4]),
)
CHANNELS = smoothing_scores._Channels(*TABLE[:4])
LOOPS = {
    row_derivatives._fill_rising: (ROW, ROW, DERIVATIVES),
    row_derivatives.fill_nbinom: (ROW, ROW, ROW, DERIVATIVES),
    row_derivatives.mix_in_zeros: (ROW, ROW, ROW, False, ROW, DERIVATIVES, ZEROS),
    smoothing_scores._mix: (ROW, ROW, ROW, DERIVATIVES, DERIVATIVES, ROW, ROW, CHANNELS, CHANNELS),
    smoothing.exponentiate: (ROW, ROW, 1.0),
    smoothing._log: (ROW, ROW, 1.0),
    smoothing_paths._fill_zero_chances: (ROW, TABLE, 1.0),
    segments._update_slots: (ROW, 1.0, False, 1.0, 1.0),
    vectors._three_by_three: (ROW, TABLE, (0, 1, 2), (0, 1, 2)),
}
#: Each of those has a logarithm, an exponential or nine products in its loop.
FEWEST_PRODUCTS = 9


def body_of(function, arguments):
    """Its own LLVM code, without that of its callees."""
    signature = tuple(map(numba.typeof, arguments))
    function.compile(signature)
    name = function.overloads[signature].fndesc.llvm_func_name
    definitions = function.inspect_llvm(signature).split("\ndefine ")
    return next(text for text in definitions if name in text.partition("\n")[0])


@pytest.mark.parametrize("function", LOOPS, ids=lambda function: function.__name__)
def test_a_loop_works_on_several_rows_at_once(function):
    products = re.findall(r"fmul [a-z ]*<\d+ x double>", body_of(function, LOOPS[function]))
    assert len(products) >= FEWEST_PRODUCTS


@pytest.mark.parametrize("function", [smoothing.exponentiate, smoothing._log])
def test_work_in_place_needs_no_check_of_overlap(function):
    assert "vector.memcheck" not in body_of(function, LOOPS[function])


def test_a_recursion_is_told_from_those():
    from skcount.kernels.coupled import smooth_past

    plain = numba.njit(smooth_past.py_func)
    assert "x double>" not in body_of(plain, (TABLE, 0.5, np.ones((3, 8, 8))))
