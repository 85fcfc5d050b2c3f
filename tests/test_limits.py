"""Work that memory cannot hold is refused before it starts."""

import numpy as np
import pandas as pd
import pytest

from skcount import INGARCH, AutoINGARCH, CountEnsemble, CoupledINGARCH, Panel, _limits, as_counts
from skcount.metrics import quantile_score

Y = pd.DataFrame(np.random.default_rng(0).poisson(5, (40, 100)))
LEVELS = np.linspace(0.01, 0.99, 20_000)
FAR = pd.DatetimeIndex(["2024-01-01", "2024-01-02", "2024-01-03", "2204-01-04"])


def forecast():
    return Panel(AutoINGARCH()).fit(y=Y).forecast(50)


@pytest.mark.parametrize(
    "call",
    [
        lambda: CoupledINGARCH().fit(y=Y).forecast(1, n_paths=500_000),
        lambda: INGARCH().fit(y=Y[0]).forecast(10, n_paths=10**7),
        lambda: INGARCH().fit(y=Y[0]).simulate(5 * 10**7),
        lambda: Panel(AutoINGARCH()).fit(y=Y).forecast(60_000),
        lambda: Panel(AutoINGARCH()).fit(y=Y).update(y=Y[:1].set_axis([10**6])),
        lambda: (
            CountEnsemble([("a", AutoINGARCH()), ("b", AutoINGARCH())]).fit(y=Y).forecast(30_000)
        ),
        lambda: forecast().quantiles(LEVELS),
        lambda: forecast().to_hub("cases", levels=LEVELS[::5]),
        lambda: quantile_score(np.zeros(5000), forecast(), LEVELS),
        lambda: as_counts(Y[:4].set_axis(FAR), freq="h", absent="zero"),
    ],
)
def test_work_beyond_6_gb_is_refused(call, monkeypatch):
    monkeypatch.setattr(_limits, "memory", lambda: 6e9)
    with pytest.raises(ValueError, match=r"above the limit of [\d,]+ for 6 GB of memory"):
        call()


def test_a_cap_on_the_process_is_seen(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, resource.RLIM_INFINITY))
    assert _limits.memory() == 10**9
