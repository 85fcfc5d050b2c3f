"""Which tests may skip. Under SKCOUNT_REQUIRE_SHARED, none for want of data that are there."""

import os
from importlib.util import find_spec

import pytest
import without_sktime
from shared_data import SHARED

HAS_SKTIME = find_spec("sktime") is not None
if not HAS_SKTIME:
    without_sktime.install()
    collect_ignore = ["forecasting"]


def pytest_runtest_setup(item):
    if item.get_closest_marker("sktime") and not HAS_SKTIME:
        pytest.skip("sktime is not installed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    strict = os.environ.get("SKCOUNT_REQUIRE_SHARED") and SHARED.is_dir()
    if strict and report.skipped and "SKCOUNT_SHARED" in str(report.longrepr):
        report.outcome = "failed"
    return report
