import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import edfem

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not (item.get_closest_marker("slow") and "spread" in item.nodeid))


@pytest.fixture(scope="session")
def paper():
    return edfem.read_case("halnes2013")


@pytest.fixture(scope="session")
def paper_result(paper):
    return edfem.simulate(paper)


@pytest.fixture(scope="session")
def short(paper):
    """The paper's case with the input from 1 s to 5 s, for tests that need just some dynamics."""
    return paper.replace({"sources.activity.during": ["1 s", "5 s"], "time.end": "8 s"})


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def compiled_quickly(monkeypatch):
    """For tests in which most of the time is the compiler's."""
    monkeypatch.setenv("EDFEM_CFLAGS", os.environ.get("EDFEM_CFLAGS", "-Og -DONE_VERSION"))
