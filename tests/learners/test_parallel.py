import subprocess
import sys
from functools import partial

import joblib
import pytest

from fate.learners.parallel import Runner

SQUARES = [partial(pow, number, 2) for number in range(5)]


# Python warns when a process with threads forks, as this backend does.
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_a_backend_that_cannot_stream_gives_the_results_in_order():
    with joblib.parallel_config("multiprocessing"):
        with pytest.raises(ValueError, match="does not support return_as"):
            joblib.Parallel(2, return_as="generator")
        assert Runner(n_jobs=2).run(SQUARES) == [0, 1, 4, 9, 16]


def test_a_jobs_own_value_error_is_raised_without_a_second_run():
    calls = []

    def failing():
        calls.append(1)
        raise ValueError("from the job")

    with pytest.raises(ValueError, match="from the job"):
        Runner().run([failing])
    assert len(calls) == 1


def test_importing_the_bar_hides_only_the_warning_about_ipywidgets():
    code = """
import sys, warnings
from tqdm import TqdmWarning
from tqdm.notebook import WARN_NOIPYW
from fate.learners.parallel import Runner

class WarnsOnImport:
    def find_spec(self, name, *arguments):
        if name == "tqdm.auto":
            warnings.warn(WARN_NOIPYW, TqdmWarning)
            warnings.warn("Something else is wrong.", TqdmWarning)

sys.meta_path.insert(0, WarnsOnImport())
Runner().run([])
"""
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "TqdmWarning: Something else is wrong." in shown.stderr
    assert "IProgress" not in shown.stderr
