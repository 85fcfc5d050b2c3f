"""The programs that were written against each release's manual still run."""

import subprocess
import sys

import pytest
from grids import slow_after
from shared_data import SHARED, path

#: Without the folder, a name that makes the test skip.
FILES = [file.name for file in sorted(SHARED.glob("releases/*.py"))] or ["absent.py"]


@pytest.mark.sktime
@pytest.mark.parametrize("name", slow_after(1, FILES[::-1]))
def test_no_program_fails(name):
    """Each file has a process of its own, since the classes that it defines would outlive it."""
    command = [sys.executable, path(f"releases/{name}").resolve()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.startswith("0 programs")
