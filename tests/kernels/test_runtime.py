"""numba is painless: caches, threads, forks and Ctrl-C."""

import errno
import importlib.util
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from samples import zinb

import skcount
from skcount import warmup
from skcount.kernels import caching, compiling, internals
from skcount.kernels.intrinsics import call_stage
from skcount.kernels.jit import KERNELS, address

FIT = "import skcount; print(round(skcount.INGARCH(0, 0).fit(y=[1, 2, 6]).params_.iloc[0], 6))"
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def start(code, cwd=None, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    """A function that imports a small kernel afresh, with its cache in ``tmp_path``."""
    path = tmp_path / "own_kernel.py"
    path.write_text("from skcount.kernels.jit import kernel\n@kernel\ndef add(a): return a + 1\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def load():
        spec = importlib.util.spec_from_file_location("own_kernel", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "own_kernel", module)
        spec.loader.exec_module(module)
        return module.add

    return load


def loaded_by(code):
    """The names of the kernels that some code loads or compiles, in a fresh process."""
    listing = "print(*(name_of(kernel.py_func) for kernel in KERNELS if kernel.signatures))"
    output, errors = start(f"""import skcount
from skcount.kernels.compiling import name_of
from skcount.kernels.jit import KERNELS
{code}
{listing}""").communicate()
    assert output, errors
    return set(output.split())


def result(seed):
    model = skcount.INGARCH(family="nbinom").fit(y=zinb(300, seed))
    return model.loglik_, model.forecast(3).ppf(0.9).tolist()


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_and_forked_workers():
    expected = list(map(result, range(12)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(result, range(12))) == expected
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(result, range(12)).get(120) == expected


@pytest.mark.slow
def test_after_warm_up_nothing_compiles():
    skcount.warm_up()
    code = """import numpy as np, skcount
from numba.core import event
from skcount.zeros import *
y = np.random.default_rng(0).negative_binomial(1, 0.2, 200)
with event.install_recorder("numba:compile") as compiled:
    for model in (
        skcount.AutoINGARCH(period=7),
        skcount.INAR(2, period=2, family="genpoisson"),
        skcount.PeriodicINGARCH(2, 2, 1, method="em", zero_inflation=LogisticZeros(hurdle=True)),
    ):
        forecast = model.fit(y[::-1, None], y).forecast(3, [[1]] * 3)
        forecast.total().interval(), forecast.stock_for(), model.summary()
print([event.data["dispatcher"] for _, event in compiled.buffer])"""
    assert start(code).communicate()[0] == "[]\n"


def test_warm_up_reaches_every_kernel():
    skcount.warm_up()
    # One that only other kernels call is not loaded with them, so the disk must tell.
    (folder,) = {
        kernel.stats.cache_path for kernel in KERNELS if "skcount" in kernel.py_func.__module__
    }
    on_disk = {file.name.partition("-")[0] for file in Path(folder).glob("*.nbc")}
    names = {
        compiling.name_of(kernel.py_func) for kernel in KERNELS if "skcount" in kernel.__module__
    }
    assert len(names) > 60
    assert {f"{name}_{compiling.DIGEST}" for name in names} <= on_disk


@pytest.mark.slow
def test_a_call_compiles_only_what_it_runs():
    loaded = loaded_by("""model = skcount.INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.5})
total = model.fit(y=[1, 0, 4, 2]).forecast(3).total()
total.interval(), total.cdf(3), total.pmf(3)""")
    assert {"mixtures.tabulate", "mixtures.log_pmf"} <= loaded
    assert not [
        name for name in loaded if re.search("thinn|inar|derivatives|newton|smoothing", name)
    ]


def test_a_kernel_that_another_process_claims_is_left_to_it(tmp_path):
    first, second = warmup._Claims(str(tmp_path)), warmup._Claims(str(tmp_path))
    first.take("mixtures.spans")
    first.take("mixtures.spans")
    with pytest.raises(warmup._Claimed):
        second.take("mixtures.spans")
    first.release()
    second.take("mixtures.spans")
    os.utime(tmp_path / "mixtures.spans", (0, 0))  # as if its process had died long ago
    first.take("mixtures.spans")


@pytest.mark.slow
@posix
@pytest.mark.parametrize(
    "work",
    [
        "skcount.PeriodicINGARCH(365).fit(y=y[:20_000])",
        "skcount.Panel(skcount.AutoINGARCH()).fit(y=y.reshape(200, -1))",
    ],
)
def test_ctrl_c_stops_long_work(work):
    code = f"""import signal, numpy as np, skcount
signal.signal(signal.SIGINT, signal.default_int_handler)
y = np.random.default_rng(0).poisson(3, 8_000_000)
skcount.AutoINGARCH().fit(y=y[:200])
print(flush=True)
{work}
print("finished")"""
    process = start(code)
    try:
        process.stdout.readline()
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    assert output == ""
    assert errors.endswith("KeyboardInterrupt\n")


@pytest.mark.slow
def test_several_processes_on_a_cold_cache(tmp_path):
    processes = [start(FIT, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    assert [process.communicate()[0] for process in processes] == ["3.0\n"] * 3
    assert list(tmp_path.rglob("*.nbi"))
    assert start(FIT, NUMBA_CACHE_DIR=str(tmp_path)).communicate()[0] == "3.0\n"


@pytest.mark.slow
@posix
def test_an_install_with_nowhere_to_write(tmp_path):
    # Files stand where the cache folders would go, which stops even the superuser.
    shutil.copytree(
        Path(skcount.__file__).parent,
        tmp_path / "skcount",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (blocked := tmp_path / "skcount/kernels/__pycache__").touch()
    nowhere = str(blocked / "home")
    process = start(
        f"{FIT}; print(skcount.__file__)",
        tmp_path,
        HOME=nowhere,
        XDG_CACHE_HOME=nowhere,
        NUMBA_CACHE_DIR="",
    )
    assert process.communicate()[0] == f"3.0\n{tmp_path}/skcount/__init__.py\n"
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
@posix
def test_a_terminal_is_told_of_compiling_once(tmp_path):
    import pty

    code = """import numpy as np
from skcount.zeros import ConstantZeros
from skcount.kernels.newton import _place
ConstantZeros().probability([0.5], np.arange(2), None)
_place(np.ones(1), 1.0, np.ones((3, 1)), np.ones((40, 1)))"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "terminal")}
    shown = []
    for _ in ("cold", "warm"):
        screen, terminal = pty.openpty()
        subprocess.run([sys.executable, "-c", code], stderr=terminal, env=environment, check=True)
        os.write(terminal, b"end")
        shown.append(os.read(screen, 10_000).count(b"compiling"))
        os.close(screen)
        os.close(terminal)
    assert shown == [1, 0]
    assert start(code, NUMBA_CACHE_DIR=str(tmp_path / "pipe")).communicate() == ("", "")


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_still_read():
    skcount.INGARCH(0, 0).fit(y=[1, 2, 6])
    # numba tests a folder by making a temporary file in it. Permissions would not stop root.
    code = f"""import tempfile
def refuse(*arguments, **options):
    raise PermissionError
tempfile.TemporaryFile = refuse
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    {FIT}
print(len(compiled.buffer))"""
    assert start(code).communicate()[0] == "3.0\n0\n"


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
@pytest.mark.parametrize("damage", ["emptied", "cut short", "one bit flipped"])
def test_a_damaged_cache_is_compiled_again_and_mended(load_kernel, tmp_path, pattern, damage):
    assert load_kernel()(1) == 2
    (file,) = tmp_path.rglob(pattern)
    content = bytearray(file.read_bytes())
    middle = len(content) // 2
    content[middle] ^= 1
    file.write_bytes({"emptied": b"", "cut short": content[:middle]}.get(damage, content))
    again, mended = load_kernel(), load_kernel()
    assert again(1) == mended(1) == 2
    assert mended.stats.cache_hits
    assert pattern == "*.nbi" or not again.stats.cache_hits


def test_a_full_cache_is_told_of_once_and_stops_nothing(load_kernel, monkeypatch, capsys):
    def no_room(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching, "NOTICE", compiling.Notice())
    monkeypatch.setattr(os, "replace", no_room)
    add = load_kernel()
    assert (add(1), add(0.5)) == (2, 1.5)
    assert capsys.readouterr().err.count("No space left on device") == 1


def test_this_numba_has_the_internals():
    assert internals.LACKING == []


@pytest.mark.slow
def test_a_numba_that_renamed_its_internals(tmp_path):
    code = """from numba.core import caching, compiler, cpu
kept = compiler.Compiler
del caching.CompileResultCacheImpl, compiler.Compiler, cpu._options_mixin._nrt
import skcount
compiler.Compiler = kept  # numba itself looks this one up by name.
from skcount.kernels import internals
assert not (internals.HAS_CACHE or internals.HAS_COMPILER or internals.HAS_CALLS)
print(round(skcount.INGARCH(0, 0).fit(y=[1, 2, 6]).params_.iloc[0], 6))"""
    output, errors = start(code, NUMBA_CACHE_DIR=str(tmp_path)).communicate()
    assert output == "3.0\n", errors
    assert "has no numba.core.caching.CompileResultCacheImpl" in errors
    assert list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_numba_disable_jit_is_refused_by_name():
    output, errors = start(
        f"import skcount; print('imported'); {FIT}", NUMBA_DISABLE_JIT="1"
    ).communicate()
    assert output == "imported\n"
    assert "RuntimeError: skcount's kernels run only when compiled, and NUMBA_DISABLE_JIT" in errors


def test_an_error_in_a_stage_is_passed_on():
    @numba.njit(boundscheck=True, no_cpython_wrapper=True, _nrt=False)
    def stage(values, theta):
        theta[0] = values[2]

    @numba.njit
    def caller(where, values, theta):
        call_stage(where, values, theta)

    theta = np.zeros(1)
    where = address(stage, theta, theta)
    caller(where, np.arange(3.0), theta)
    assert theta[0] == 2.0
    with pytest.raises(IndexError):
        caller(where, np.arange(2.0), theta)
