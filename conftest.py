"""For the tests and the docstrings' examples alike."""

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _skip_examples_that_need_torch(request):
    if request.node.name.endswith(("FunGCN.fit", "FunGCN.predict")):
        pytest.importorskip("torch")
