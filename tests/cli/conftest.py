import logging

import pytest


@pytest.fixture(autouse=True)
def own_log_handlers(monkeypatch):
    """A command that runs in this process sets up the log, which must not outlast its test."""
    monkeypatch.setattr(logging.root, "handlers", [])
