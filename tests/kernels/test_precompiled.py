"""The kernels in a wheel serve where they fit, and give way to compiling where they do not."""

import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from shared_data import ROOT

from skcount.kernels import precompiled

SITE = os.environ.get("SKCOUNT_WHEEL_SITE")
needs_wheel = pytest.mark.skipif(
    not SITE, reason="set SKCOUNT_WHEEL_SITE to a folder that a precompiled wheel is installed in"
)
#: This needs one small kernel, so falling back costs little.
SMALL = """import numpy as np
from skcount.zeros import ConstantZeros
print(ConstantZeros().probability([0.25], np.arange(1), None)[0])"""
OLDER_PROCESSOR = """import llvmlite.binding as llvm
features = llvm.get_host_cpu_features()
features.update({name: False for name in features if name.startswith(("avx", "fma"))})
llvm.get_host_cpu_features = lambda: features
llvm.get_host_cpu_name = lambda: 'nehalem'"""


def run(code, folder, site=SITE, before="", **settings):
    """On an empty cache: the output, the notices, and the number of compilations."""
    program = f"""{before}
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import skcount
    assert skcount.__file__.startswith({str(site)!r})
    exec({code!r})
print(len(compiled.buffer))"""
    settings |= {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(folder / "cache")}
    result = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    *output, count = result.stdout.splitlines()
    return "\n".join(output), result.stderr, int(count)


@pytest.mark.slow
@needs_wheel
def test_the_readmes_examples_compile_nothing(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    output, notices, n_compiled = run("".join(blocks), tmp_path)
    assert "kept" in output
    assert "total" in output
    assert (notices, n_compiled) == ("", 0)


@pytest.mark.slow
@needs_wheel
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"before": OLDER_PROCESSOR}, "this one has no avx"),
        ({"before": "import numba; numba.__version__ = '0.99.0'"}, "and it is 0.99.0"),
        ({"NUMBA_CPU_NAME": "generic"}, "NUMBA_CPU_NAME"),
    ],
)
def test_kernels_that_do_not_fit_are_compiled(tmp_path, change, reason):
    output, notices, n_compiled = run(SMALL, tmp_path, **change)
    assert output == "0.25"
    assert n_compiled > 0
    assert reason in notices


@pytest.mark.slow
@needs_wheel
@pytest.mark.parametrize(
    ("pattern", "reason"),
    [("extra_zeros.zero_probabilities-*", "is damaged"), ("manifest.json", "could not be checked")],
)
def test_a_damaged_file_is_passed_over(tmp_path, pattern, reason):
    site = Path(shutil.copytree(SITE, tmp_path / "site"))
    (file,) = (site / "skcount/kernels/_precompiled").glob(pattern)
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 0xFF
    file.write_bytes(content)
    output, notices, n_compiled = run(SMALL, tmp_path, site)
    assert output == "0.25"
    assert n_compiled > 0
    assert reason in notices


def test_every_part_of_the_key_is_checked():
    key = precompiled._key()
    assert precompiled._misfit({"key": key, "processor": "generic"}) == ""
    for name in key:
        assert name in precompiled._misfit({"key": key | {name: "other"}, "processor": "generic"})


def test_a_build_fails_if_a_kernel_is_missing(monkeypatch, tmp_path):
    def unreached():
        pass

    kernel = numba.njit(unreached)
    monkeypatch.setattr(precompiled, "FOLDER", tmp_path / "kernels")
    with pytest.raises(RuntimeError, match="must be compiled for one of"):
        precompiled.write([kernel])
    monkeypatch.setattr(numba.config, "CPU_NAME", "generic")
    with pytest.raises(RuntimeError, match="unreached is missing"):
        precompiled.write([kernel])
    assert not precompiled.FOLDER.exists()


@pytest.mark.slow
@needs_wheel
def test_the_wheel_requires_what_it_was_built_with():
    (wheel,) = importlib.metadata.distributions(name="skcount", path=[SITE])
    key = json.loads(Path(SITE, "skcount/kernels/_precompiled/manifest.json").read_text())["key"]
    pins = {f"numba=={key['numba']}", f"llvmlite=={key['llvmlite']}", f"numpy=={key['NumPy']}.*"}
    assert pins <= set(wheel.requires)
