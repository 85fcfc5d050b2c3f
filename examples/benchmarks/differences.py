"""How often compare_scores tells apart models that are equally good, under autocorrelation."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skcount.model_selection import compare_scores

RUNS, N_MODELS, BURN_IN = 1000, 5, 50
#: In the last column, each model's expected score lies this far above that of the one before.
STEP = 0.05


def trial(rng, n, correlation):
    noise = rng.normal(size=(N_MODELS, n + BURN_IN))
    scores = lfilter([1], [1, -correlation], noise)[:, BURN_IN:]
    unequal = scores + STEP * np.arange(N_MODELS)[:, None]
    return {
        "two equal ones rejected": compare_scores(dict(enumerate(scores[:2])))["p_value"].min()
        < 0.05,
        "five equal ones all kept": compare_scores(dict(enumerate(scores)))["kept"].all(),
        "the best of five kept": compare_scores(dict(enumerate(unequal)))["kept"][0],
    }


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    rates = {
        (n, correlation): pd.DataFrame(trial(rng, n, correlation) for _ in range(RUNS)).mean()
        for n, correlation in [(30, 0.0), (200, 0.0), (200, 0.5), (200, 0.9), (1000, 0.8)]
    }
    print(pd.DataFrame(rates).T.rename_axis(["scores", "correlation"]).to_string())
