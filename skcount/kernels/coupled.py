"""Work on counts that each have a distribution of their own, as the cells of coupled series do."""

from numpy.random import Generator

from .families import family_with, inflated_zero, labelled, log_divisor, subtract, unnormalised
from .intrinsics import STRIDE, count_work
from .jit import allocating_kernel, kernel
from .records import Floats
from .sampling import draw


@kernel
def likelihood_jets(
    code: int, hurdle: bool, y: Floats, lam: Floats, w: Floats, d: Floats, jets: Floats
) -> None:
    """Write each count's ``MixtureJet`` into its column; zeros for a missing one.

    An empty ``w`` stands for no zero form.
    """
    for i in range(y.size):
        if (i + 1) % STRIDE == 0:
            count_work(STRIDE)
        jet = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        if y[i] >= 0.0:
            family = family_with(code, d[i])
            count = subtract(
                unnormalised(family, y[i], lam[i]), log_divisor(family, hurdle, lam[i])
            )
            value, e, s, ee, es, ss = count
            if not w.size:
                jet = (value, e, 0.0, s, ee, 0.0, es, 0.0, 0.0, ss)
            elif y[i] > 0.0:
                jet = labelled(count, w[i], 0.0)
            elif hurdle:
                jet = labelled(count, w[i], 1.0)
            else:
                jet = inflated_zero(count, w[i])
        for k in range(10):
            jets[k, i] = jet[k]


@kernel
def remember(y: Floats, memory: float, past: Floats) -> None:
    """Each series' weighted mean of lags before each row, and two derivatives in ``memory``.

    ``y`` is (series, rows) and ``past`` (3, series, rows). The first count stands for all before.
    """
    for i in range(y.shape[0]):
        value, slope, bend = y[i, 0], 0.0, 0.0
        for t in range(y.shape[1]):
            past[0, i, t], past[1, i, t], past[2, i, t] = value, slope, bend
            bend = memory * bend + 2.0 * slope
            slope = memory * slope + value - y[i, t]
            value = memory * value + (1.0 - memory) * y[i, t]
        count_work(y.shape[1])


@allocating_kernel
def draw_each(
    rng: Generator, code: int, hurdle: bool, lam: Floats, w: Floats, d: Floats, counts: Floats
) -> None:
    for i in range(counts.size):
        if (i + 1) % STRIDE == 0:
            count_work(STRIDE)
        counts[i] = draw(rng, family_with(code, d[i]), hurdle, lam[i], w[i])
