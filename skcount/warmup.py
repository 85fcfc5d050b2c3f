"""Compiling every kernel ahead of use."""

import numpy as np
import pandas as pd

from .components import ComponentINGARCH
from .coupled import CoupledINGARCH
from .exceptions import collected
from .inar import INAR
from .ingarch import INGARCH, PeriodicINGARCH
from .interventions import intervention_test
from .zeros import SinusoidalZeros


def warm_up() -> None:
    """Compile all the kernels now, into numba's cache on disk, so that no later call waits.

    Call it once when you build an image. Otherwise each kernel compiles when it is first needed.
    """
    y = np.tile([2.0, 0.0, 5.0, 1.0, 0.0, 3.0], 4)
    gappy = np.append(y[:-2], [np.nan, 1.0])
    X = pd.DataFrame({"x": np.arange(y.size) % 5})
    steps = np.arange(y.size)
    with collected():
        INGARCH(init="marginal").fit(X, y).summary()
        PeriodicINGARCH(2, link="log").fit(y=y)
        # These counts swing ever more widely, so the fit presses against its roots' bounds.
        INGARCH(3, 1, link="log").fit(y=np.round(np.exp(4.0 + np.real((0.5 + 0.9j) ** steps))))
        model = INGARCH(family="nbinom", zero_inflation=SinusoidalZeros(6)).fit(y=gappy)
        intervention_test(model, 3)
        for own in (
            model,
            ComponentINGARCH(seasonality=2).fit(y=gappy),
            INAR(zero_inflation=SinusoidalZeros(6)).fit(y=gappy),
            INGARCH(0, 0, family="nbinom").fit(y=1e6 * y),
        ):
            forecast = own.forecast(2, n_paths=10)
            forecast.interval()
            forecast.var()
            own.score()
        CoupledINGARCH().fit(y=np.column_stack([y, gappy])).forecast(2, n_paths=10).interval()
