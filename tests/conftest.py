"""Under SKCOUNT_REQUIRE_SHARED, a test fails if it skips for want of data that are there."""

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
