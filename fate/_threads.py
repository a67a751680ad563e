"""Guards process-wide settings, such as warning filters, against calls on several threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack


class SharedContext:
    """A reference-counted context manager.

    The first thread to arrive enters the underlying context, and the last to leave exits it.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[object]]) -> None:
        self._context, self._lock = context, threading.Lock()
        self._entries, self._exit_stack = 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._entries:
                self._exit_stack.enter_context(self._context())
            self._entries += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._entries -= 1
            if not self._entries:
                self._exit_stack.close()
