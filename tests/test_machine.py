"""A container's limits, on made-up copies of what Linux shows a process."""

import math

import joblib
import pandas as pd
import pytest
from joblib.parallel import ParallelBackendBase

from skcount import INGARCH, Panel, _machine, _parallel
from skcount.model_selection import search_counts

NO_LIMIT_IN_V1 = "9223372036854771712"
#: For each case: /proc/self/cgroup, the mounts as (root, folder, type and options), and the files.
#: Each allows 3 GB and one and a half cores.
CONTAINERS = {
    "v2 in a namespace": (
        "0::/",
        [("/", "", "cgroup2 cgroup2 rw")],
        {"memory.max": "3000000000", "cpu.max": "150000 100000"},
    ),
    "v2 under a slice that has the limits": (
        "0::/jobs.slice/job:7/step",
        [("/", "", "cgroup2 cgroup2 rw")],
        {
            "jobs.slice/memory.max": "3000000000",
            "jobs.slice/job:7/memory.max": "8000000000",
            "jobs.slice/job:7/cpu.max": "150000 100000",
            "jobs.slice/job:7/step/memory.max": "max",
            "jobs.slice/job:7/step/cpu.max": "max 100000",
            "other.slice/memory.max": "1",
        },
    ),
    "v1 with its own group mounted": (
        "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n0::/",
        [
            ("/docker/abc", "memory", "cgroup cgroup rw,memory"),
            ("/docker/abc", "cpu,cpuacct", "cgroup cgroup rw,cpu,cpuacct"),
        ],
        {
            "memory/memory.limit_in_bytes": "3000000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "75000",
            "cpu,cpuacct/cpu.cfs_period_us": "50000",
        },
    ),
    "v1 nested on the host": (
        "5:cpu:/slurm/job\n4:memory:/slurm/job\n3:cpuset:/",
        [("/", "memory", "cgroup cgroup rw,memory"), ("/", "cpu", "cgroup cgroup rw,cpu")],
        {
            "memory/memory.limit_in_bytes": NO_LIMIT_IN_V1,
            "memory/slurm/job/memory.limit_in_bytes": "3000000000",
            "cpu/slurm/cpu.cfs_quota_us": "150000",
            "cpu/slurm/cpu.cfs_period_us": "100000",
            "cpu/slurm/job/cpu.cfs_quota_us": "-1",
            "cpu/slurm/job/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.fixture
def process(tmp_path, monkeypatch):
    monkeypatch.setattr(_machine, "_PROCESS", tmp_path)
    for name in ("container_memory", "container_cores"):  # without their caches
        monkeypatch.setattr(_machine, name, getattr(_machine, name).__wrapped__)
    return tmp_path


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_tightest_limit_is_found(name, process):
    groups, mounts, files = CONTAINERS[name]
    (process / "cgroup").write_text(groups + "\n")
    lines = [
        f"40 36 0:36 {root} {process / 'fs' / folder} rw shared:9 - {kind}\n"
        for root, folder, kind in [("/", "proc", "proc proc rw"), *mounts]
    ]
    (process / "mountinfo").write_text("".join(lines))
    for file, text in files.items():
        (process / "fs" / file).parent.mkdir(parents=True, exist_ok=True)
        (process / "fs" / file).write_text(text + "\n")
    assert (_machine.container_memory(), _machine.container_cores()) == (3e9, 1.5)
    with pytest.raises(ValueError, match="for 3 GB of memory"):
        INGARCH(0, 0).fit(y=[1, 2, 3]).forecast(10, n_paths=10**7)


def test_without_control_groups_there_is_no_limit(process):
    assert _machine.container_memory() == _machine.container_cores() == math.inf


def limit_to(monkeypatch, cores, memory=math.inf):
    """On a host with 64 cores."""
    monkeypatch.setattr(_machine, "container_cores", lambda: cores)
    monkeypatch.setattr(_machine, "container_memory", lambda: memory)
    monkeypatch.setattr("joblib._parallel_backends.cpu_count", lambda: 64)


@pytest.mark.parametrize(
    ("cores", "memory", "n_jobs", "expected"),
    [
        (math.inf, math.inf, -1, 64),
        (math.inf, math.inf, 100, 100),
        (3.5, math.inf, -1, 4),
        (3.5, math.inf, -2, 3),
        (3.5, math.inf, 16, 4),
        (3.5, math.inf, 2, 2),
        (3.5, math.inf, None, 1),
        (0.2, math.inf, -2, 1),
        (math.inf, 2e9, -1, 3),
    ],
)
def test_workers_fit_into_the_container(cores, memory, n_jobs, expected, monkeypatch):
    limit_to(monkeypatch, cores, memory)
    assert _parallel.n_workers(n_jobs) == expected


def test_threads_share_their_memory(monkeypatch):
    limit_to(monkeypatch, 4, 1e9)
    assert (_parallel.n_workers(-1), _parallel.n_workers(-1, are_threads=True)) == (1, 4)


def test_a_cluster_is_not_held_to_this_containers_limits(monkeypatch):
    class Cluster(ParallelBackendBase):
        def effective_n_jobs(self, n_jobs):
            return 200

    limit_to(monkeypatch, 1)
    with joblib.parallel_config(backend=Cluster()):
        assert _parallel.n_workers(-1) == 200


def test_on_one_core_no_worker_is_started(monkeypatch):
    limit_to(monkeypatch, 1)
    for pool in ("Parallel", "ThreadPoolExecutor"):
        monkeypatch.setattr(_parallel, pool, None)
    y = pd.DataFrame({"a": range(1, 13), "b": [3, 1, 2] * 4}) % 5
    assert len(Panel(INGARCH(0, 0), n_jobs=-1).fit(y=y).forecast(1)) == 2
    assert search_counts(INGARCH(0, 0), {}, y=y["b"], cv=2, n_jobs=-1).n_jobs == 1
