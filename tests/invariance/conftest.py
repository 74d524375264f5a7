import pytest


@pytest.fixture(autouse=True)
def with_little_optimisation(compiled_quickly):
    """These models are large and their runs are short."""
