"""With SKCOUNT_PRECOMPILE=1, builds a platform wheel that holds the compiled kernels.

Without it, this file adds nothing to pyproject.toml. docs/installing.md has the steps.
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from setuptools import Distribution, setup
from setuptools.command.build_py import build_py

# In one process, since only a kernel that was compiled there can be written out.
COMPILE = """
import skcount
from skcount.kernels import jit, precompiled

skcount.warm_up(n_jobs=1)
precompiled.write(jit.KERNELS)
"""
CHECK = """
from numba.core import event

import skcount

with event.install_recorder("numba:compile") as compiled:
    skcount.warm_up(n_jobs=1)
if compiled.buffer:
    raise SystemExit(f"The wheel lacks {compiled.buffer[0][1].data['dispatcher']}.")
"""


class BuildWithKernels(build_py):
    def run(self) -> None:
        if self.editable_mode:
            raise SystemExit(
                "An editable install has no compiled kernels. Unset SKCOUNT_PRECOMPILE."
            )
        shutil.rmtree(Path(self.build_lib, "skcount"), ignore_errors=True)  # an earlier build's
        super().run()
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        self.run_on_empty_cache(
            COMPILE,
            NUMBA_CPU_NAME="x86-64-v3" if is_x86 else "generic",
            NUMBA_CPU_FEATURES="",
            NUMBA_DISABLE_INTEL_SVML="1",  # Its users may not have that library.
        )
        self.run_on_empty_cache(CHECK)

    def run_on_empty_cache(self, code: str, **settings: str) -> None:
        """Run code on the built package, with none of the builder's own settings of numba."""
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")
        }
        environment.pop("PYTHONSAFEPATH", None)  # It would hide the package in the working folder.
        with tempfile.TemporaryDirectory() as cache:
            environment |= {**settings, "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-B", "-c", code]
            subprocess.run(command, cwd=self.build_lib, env=environment, check=True)


def versions_built_with() -> list[str]:
    """The requirements under which the compiled kernels are used."""
    try:
        numba, llvmlite, numpy = map(version, ("numba", "llvmlite", "numpy"))
    except PackageNotFoundError:  # The build is only being asked what it needs.
        return []
    major, minor, *_ = numpy.split(".")
    return [f"numba=={numba}", f"llvmlite=={llvmlite}", f"numpy=={major}.{minor}.*"]


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True

    def parse_config_files(self, *arguments: Any, **options: Any) -> None:
        """Add to the requirements in pyproject.toml, which ``setup`` would leave as they are."""
        super().parse_config_files(*arguments, **options)
        self.install_requires = [*self.install_requires, *versions_built_with()]
        self.metadata.install_requires = self.install_requires


if os.environ.get("SKCOUNT_PRECOMPILE") == "1":
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    for_fits = [
        requirement
        for requirement in project["dependencies"]
        if not requirement.startswith(("sktime", "skpro"))
    ]
    setup(
        cmdclass={"build_py": BuildWithKernels},
        distclass=PlatformDistribution,
        setup_requires=[*for_fits, *project["optional-dependencies"]["precompiled"]],
    )
else:
    setup()
