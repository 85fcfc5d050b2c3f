"""The memory and the cores that this process may use, within any container's limits.

Linux puts a process in a control group, and each group from there up to the root may set a limit.
Docker, Kubernetes, systemd and Slurm all use these, in version 1 or 2 of the interface.
"""

import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

#: Where Linux tells a process which control groups it is in, and where those are mounted.
_PROCESS = Path("/proc/self")


def _text(file: Path) -> str:
    """Empty for a file that is absent or cannot be read, as on other systems."""
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _words(file: Path) -> list[str]:
    return _text(file).split()


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups, and of all above them that it can see."""
    # By controller. Version 2 has one hierarchy for all of them, whose name is empty.
    paths: dict[str, PurePosixPath] = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        root, mount_point = mount.split()[3:5]
        kind, *_, options = file_system.split()
        if kind == "cgroup2":
            path_of_group = paths.get("")
        elif kind == "cgroup" and controller in options.split(","):
            path_of_group = paths.get(controller)
        else:
            continue
        yield Path(mount_point)
        # A container may mount its own group alone, and still show the host's path to it.
        if path_of_group is not None and path_of_group.is_relative_to(root):
            inner = path_of_group.relative_to(root)
            yield from (Path(mount_point, folder) for folder in [inner, *inner.parents][:-1])


def _limit(words: list[str]) -> float:
    """Version 2 writes "max" for no limit, and version 1 writes -1 or a huge number."""
    return int(words[0]) if words and words[0].isdigit() else math.inf


@cache
def container_memory() -> float:
    """In bytes; infinite where there is no limit."""
    names = "memory.max", "memory.limit_in_bytes"
    files = [folder / name for folder in _control_groups("memory") for name in names]
    return min((_limit(_words(file)) for file in files), default=math.inf)


@cache
def container_cores() -> float:
    """The processor time that it gets, in cores; infinite where there is no limit."""
    shares = [math.inf]
    for folder in _control_groups("cpu"):
        of_version_1 = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        for quota_and_period in (_words(folder / "cpu.max"), of_version_1):
            if len(quota_and_period) == 2:
                shares.append(_limit(quota_and_period) / int(quota_and_period[1]))
    return min(shares)


def memory() -> float:
    """The bytes that this process may use. Windows does not say, so there they have no limit."""
    if sys.platform == "win32":
        return math.inf
    import resource

    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    caps = [cap for cap in caps if cap != resource.RLIM_INFINITY]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, container_memory(), *caps])
