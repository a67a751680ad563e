"""Runs the learners' fits through joblib, under a progress bar."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fate._options import Switch

_PATIENCE = 2.0  # seconds before progress="auto" shows a bar


@dataclass
class Runner:
    """Runs batches of jobs and returns their results in order. All batches share one bar."""

    n_jobs: int = 1
    progress: Switch = False
    _bar: Any = None

    def run[T](self, jobs: Sequence[Callable[[], T]], sizes: Sequence[int] = ()) -> list[T]:
        """`sizes` says how many fits each job holds, if that is not one."""
        from joblib import Parallel, delayed

        try:
            parallel = Parallel(n_jobs=self.n_jobs, return_as="generator")
        except ValueError:
            # Some backends, such as "multiprocessing", return results only when all are done.
            # An error with any other cause is raised again by this call.
            parallel = Parallel(n_jobs=self.n_jobs)
        bar = self._open_bar()
        sizes = sizes or [1] * len(jobs)
        bar.total += sum(sizes)
        results: list[T] = []
        for result in parallel(delayed(job)() for job in jobs):
            bar.update(sizes[len(results)])
            results.append(result)
        return results

    def _open_bar(self) -> Any:
        if self._bar is None:
            from tqdm import TqdmWarning

            with warnings.catch_warnings():  # without ipywidgets, a notebook gets the text bar
                warnings.filterwarnings("ignore", "IProgress not found", TqdmWarning)
                from tqdm.auto import tqdm
            self._bar = tqdm(
                total=0,
                desc="Fitting models",
                unit="fit",
                leave=False,
                disable=not self.progress,
                delay=_PATIENCE if self.progress == "auto" else 0,
            )
        return self._bar

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
