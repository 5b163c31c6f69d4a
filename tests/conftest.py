"""Fixtures for more than one folder of tests, and the settings of property tests."""

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

settings.register_profile("repeatable", derandomize=True, database=None, deadline=None)
settings.load_profile("repeatable")
# Hypothesis also draws the constants that it finds in whichever of our modules are loaded, and has no setting for that.
# Without them, a test's examples do not depend on what else has run. tests/architecture/test_draws.py shows it.
providers.is_local_module_file = lambda _: False


@pytest.fixture(scope="session")
def scheduler():
    """The address of a Dask cluster on loopback, with two workers in processes of their own."""
    from distributed import LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        yield cluster.scheduler_address
