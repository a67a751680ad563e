"""Runs a learner alike wherever it runs, and leaves the process as it found it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from joblib import parallel_config
from sklearn import config_context
from threadpoolctl import ThreadpoolController

from fate._threads import Shared

Heard = list[tuple[type[Warning], str]]

_running: dict[int, Heard] = {}  # by thread


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def _hear(usual: Any, message: Warning | str, category: type[Warning], *where: Any) -> None:
    if (heard := _running.get(threading.get_ident())) is None:
        usual(message, category, *where)
    else:
        heard.append((category, str(message).strip().split("\n")[0]))


@contextmanager
def _listening() -> Iterator[None]:
    with _pools().limit(limits=1, user_api="blas"), warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = partial(_hear, warnings.showwarning)
        yield


_LISTENING = Shared(_listening)


@contextmanager
def isolated(config: dict[str, Any]) -> Iterator[Heard]:
    """On one thread, so that rounding is the same, and under the caller's scikit-learn config."""
    heard = _running[threading.get_ident()] = []
    try:
        with (
            _LISTENING,
            _pools().limit(limits=1, user_api="openmp"),
            parallel_config("threading", n_jobs=1),  # or a forest would hand its trees to Dask
            config_context(**config | {"enable_metadata_routing": False}),  # weights go by name
        ):
            yield heard
    finally:
        del _running[threading.get_ident()]
