"""Runs a learner with the same result in any thread or process, and records its warnings."""

import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

from joblib import parallel_config
from sklearn import config_context
from threadpoolctl import ThreadpoolController

from fate._boundary import ProcessSetting, warning_settings

RecordedWarnings = list[tuple[type[Warning], str]]  # each one's category and first line

_warnings_by_thread: dict[int, RecordedWarnings] = {}
_RECORDING = warning_settings()


def isolated[Result](
    fit: Callable[[], Result], config: dict[str, Any]
) -> tuple[Result, RecordedWarnings]:
    """`fit()` and its warnings, under the caller's scikit-learn `config`."""

    def recorded_fit() -> Result:
        warnings.simplefilter("always")
        warnings.showwarning = _record_or_show
        with (
            parallel_config("threading", n_jobs=1),  # or a forest would hand its trees to Dask
            config_context(**config | {"enable_metadata_routing": False}),  # weights go by name
        ):
            return _on_one_openmp_thread(fit)

    recorded: RecordedWarnings = []
    try:
        _warnings_by_thread[threading.get_ident()] = recorded
        return _RECORDING.restored_after(recorded_fit), recorded
    finally:
        _warnings_by_thread.pop(threading.get_ident(), None)


def _record_or_show(message: Any, category: Any, *location: Any, **more: Any) -> None:
    """Record a warning from a thread that is running a learner. Show any other as usual."""
    if (recorded := _warnings_by_thread.get(threading.get_ident())) is None:
        *_, showwarning = _RECORDING.saved
        showwarning(message, category, *location, **more)
    else:
        recorded.append((category, str(message).strip().split("\n")[0]))


@cache
def _openmp_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="openmp").lib_controllers)


def _on_one_openmp_thread[Result](fit: Callable[[], Result]) -> Result:
    """Boosting's own threads would change its rounding, and slow it on small data.

    OpenMP keeps a limit for each thread, so no other thread of the process sees this one.
    """

    def set_limits(limits: list[int]) -> None:
        for library, limit in zip(_openmp_libraries(), limits, strict=True):
            library.set_num_threads(limit)

    def limited_fit() -> Result:
        set_limits([1] * len(_openmp_libraries()))
        return fit()

    limit = ProcessSetting(lambda: [each.num_threads for each in _openmp_libraries()], set_limits)
    return limit.restored_after(limited_fit)
