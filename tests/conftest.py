"""Real data and R's results live outside the repository, in the folder that SKCOUNT_SHARED names."""

import os

import pytest
from shared_data import SHARED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    strict = os.environ.get("SKCOUNT_REQUIRE_SHARED") and SHARED.is_dir()
    if strict and report.skipped and "SKCOUNT_SHARED" in str(report.longrepr):
        report.outcome = "failed"
    return report
