import os

import pytest
from hypothesis import settings

from fate import fate
from tests.studies import FORMULA, study

# pytest-xdist's workers inherit this. With threads of their own they would only slow each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("quick", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def data():
    return study()[0]


@pytest.fixture
def curves():
    return study()[1]


@pytest.fixture(scope="session")
def fit():
    """The default fit of `data` and `curves`."""
    return fate(FORMULA, *study())
