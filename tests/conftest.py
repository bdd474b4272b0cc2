import logging
import os

import pytest
from hypothesis import HealthCheck, settings

from support import Globe

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def globe():
    return Globe()


@pytest.fixture(autouse=True)
def warnings_reach_caplog():
    """The command takes the logger for its own."""
    log = logging.getLogger("parenkf")
    log.handlers = []
    log.propagate = True


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """A test cannot tell whether its files would outlast a crash. Processes that it starts still wait."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
