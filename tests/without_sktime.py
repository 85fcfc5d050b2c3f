"""Stand-ins that let the core's tests run where sktime is not installed.

sktime caps the versions of pandas and scikit-learn, so .ci/run tries the newest without it. Test
modules still import its names, and a test that uses one is skipped.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

import pytest

ABSENT = ("sktime", "skpro", "skcount.forecasting")


class Skipping:
    def __new__(cls, *arguments, **keywords):
        pytest.skip("sktime is not installed")


class StandIn(ModuleType):
    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return Skipping


class Finder:
    def find_spec(self, name, path, target=None):
        is_absent = any(name == root or name.startswith(f"{root}.") for root in ABSENT)
        return ModuleSpec(name, self, is_package=True) if is_absent else None

    def create_module(self, spec):
        return StandIn(spec.name)

    def exec_module(self, module):
        pass


def install():
    sys.meta_path.insert(0, Finder())
