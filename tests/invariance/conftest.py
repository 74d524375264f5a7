import os

import pytest


@pytest.fixture(autouse=True)
def compiled_quickly(monkeypatch):
    """These models are large and their runs are short, so most of the time is the compiler's."""
    monkeypatch.setenv("EDFEM_CFLAGS", os.environ.get("EDFEM_CFLAGS", "-Og"))
