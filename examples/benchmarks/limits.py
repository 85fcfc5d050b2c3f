"""Work just within and just past the size limits, each in a process that may use 6 GB."""

import argparse
import subprocess
import sys

_PROGRAM = """import resource, tempfile, time, warnings
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
import numpy as np, pandas as pd
from skcount import *
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
Y = pd.DataFrame(rng.negative_binomial(3, 0.3, (60, 100)))
levels = lambda n: np.linspace(0.01, 0.99, n)
hours = lambda last: pd.Timestamp("1900") + pd.to_timedelta([0, 1, last], "h")
n = {n}
{setup}
start = time.perf_counter()
try:
    {call}
    outcome = "ran"
except ValueError as error:
    outcome = "refused" if "limit" in str(error) else str(error)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{{outcome}} in {{time.perf_counter() - start:.1f}} s, {{memory:.1f}} GB")"""

_PANEL = "model = Panel(AutoINGARCH()).fit(y=Y)"

#: For each kind of work: its limit n, what comes before it, and the work.
CASES = {
    "paths": (
        8e7,
        "model = AutoINGARCH().fit(y=Y[0])",
        "model.forecast(20, n_paths=n // 20).paths",
    ),
    "INAR paths": (8e7, "model = INAR(2).fit(y=Y[0])", "model.forecast(2, n_paths=n // 2).paths"),
    "coupled paths": (
        8e7,
        "model = CoupledINGARCH().fit(y=Y)",
        "model.forecast(1, n_paths=n // 200).aggregate()",
    ),
    "joint paths": (8e7, f"{_PANEL}.forecast(10, n_paths=n // 1000)", "model.joint_paths"),
    "one long path": (1.6e7, "model = INGARCH().fit(y=Y[0])", "model.simulate(n)"),
    "steps": (5e6, _PANEL, "model.forecast(n // 100, n_paths=30).interval()"),
    "levels": (8e7, _PANEL, "model.forecast(50).quantiles(levels(n // 5000))"),
    "hub": (1.6e7, _PANEL, "model.forecast(50).to_hub('cases', levels=levels(n // 5000))"),
    "scores": (
        5e6,
        _PANEL,
        "model.score(y=pd.DataFrame(rng.poisson(7, (n // 100 + 60, 100)))[60:])",
    ),
    "far date": (8e7, "", "as_counts(Y[:3].set_axis(hours(n // 100)), freq='h', absent='zero')"),
    "far update": (8e7, _PANEL, "model.update(absent='missing', through=n // 100)"),
    "regression": (
        8e7,
        "X = rng.random((n // 51, 50))",
        "INGARCH(0, 0).fit(X, rng.poisson(3, len(X)))",
    ),
}


#: Ten times the usual size: 5,000 series of two years, 230 levels and 10,000 paths.
TENFOLD = """y = pd.DataFrame(rng.poisson(rng.lognormal(0, 1, 5000), (731, 5000)))
    y.index = pd.date_range("2023-01-01", periods=731)
    with tempfile.TemporaryDirectory() as folder:
        save(Panel(AutoINGARCH()).fit(y=y[:-1]), f"{folder}/model.json")
        model = load(f"{folder}/model.json")
    model.update(y=y[-1:].unstack().loc[lambda units: units > 0], absent="zero")
    forecast = model.forecast(7, n_paths=10_000)
    forecast.quantiles(levels(230)), forecast.aggregate().interval()"""


def outcome_of(n, setup, call):
    code = _PROGRAM.format(n=int(n), setup=setup, call=call)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    return done.stdout.strip() or done.stderr.strip().rpartition("\n")[2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "tenfold"])
    for name in parser.parse_args().cases:
        if name == "tenfold":
            print(f"ten times the usual size: {outcome_of(0, '', TENFOLD)}")
            continue
        limit, setup, call = CASES[name]
        for share in (0.99, 1.01):
            outcome = outcome_of(share * limit, setup, call)
            print(f"{name}, at {share:.0%} of the limit: {outcome}", flush=True)


if __name__ == "__main__":
    main()
