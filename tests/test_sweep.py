"""Small awkward series under every mixture of options end, and soon."""

import signal
from contextlib import contextmanager

import numpy as np
import pytest
import robustness
from grids import slow_after

import skcount

#: Of processor time, so that a busy machine does not matter. Most cases take a hundredth of this.
SECONDS = 20
pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@contextmanager
def time_limit(seconds):
    def stop(*_):
        raise TimeoutError(f"still running after {seconds} s")

    earlier = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)


@pytest.fixture(scope="module", autouse=True)
def _compiled():
    skcount.warm_up()


@pytest.mark.parametrize("seed", slow_after(20, range(80)))
def test_a_small_case_ends(seed):
    estimator, X, y = robustness.small_case(seed)
    with time_limit(SECONDS):
        try:
            estimator.fit(X[: len(y)], y)
            forecast = estimator.forecast(3, X, n_paths=100)
        except ValueError as error:
            assert any(phrase in str(error) for phrase in ("longer series", "'mle'", "explodes"))  # noqa: PT017
            return
        assert np.isfinite([forecast.mean(), forecast.ppf(0.9)]).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["doublepoisson", "genpoisson"])
def test_inar_ends_where_its_search_tries_a_huge_intensity(family):
    y = [0, 1, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 2, 1, 0, 0, 0]
    with time_limit(SECONDS):
        assert np.isfinite(skcount.INAR(family=family, seasonality=12).fit(y=y).loglik_)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "caller"),
    [
        (lambda: summed().simulate(10**7), "_ingarch"),
        (lambda: summed().fit(y=np.tile([9000, 11000], 10**6)), "_ingarch"),
        # So few paths are convolved.
        (lambda: thinned().forecast(5000, n_paths=4).interval(), "_core"),
    ],
    ids=["one long path", "one long pass", "INAR's tables"],
)
def test_a_signal_reaches_into_the_kernels(work, caller):
    # Each is minutes of work within one kernel. That the limit ends it is what lets Ctrl-C do so.
    with pytest.raises(TimeoutError) as error, time_limit(1):
        work()
    assert error.traceback[-2].path.parent.name == caller


def summed():
    fixed = {"intercept": 5000, "obs_1": 0.5, "dispersion": 1e4}
    return skcount.INGARCH(1, 0, family="doublepoisson", fixed=fixed)


def thinned():
    fixed = {"thinning_1": 0.4, "thinning_2": 0.3, "innovation_mean": 30_000}
    return skcount.INAR(2, fixed=fixed).fit(y=[100_000] * 3)
