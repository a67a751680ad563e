"""What every public call does on its way back to the user.

It leaves the warning filters as it found them, and its refusals and warnings point at the user's
own line.
"""

import os
import sys
import threading
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import partial, wraps
from inspect import isfunction
from types import FrameType
from typing import Any

from fate._errors import FateError, FateWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


class ProcessSetting[Saved]:
    """A setting that calls may share. The first to start saves it, and the last to end restores it.

    If each call saved and restored it, the second to start would restore the first one's change.
    """

    saved: Saved

    def __init__(self, save: Callable[[], Saved], restore: Callable[[Saved], None]) -> None:
        self._save, self._restore = save, restore
        self._lock, self._calls = threading.RLock(), set[object]()

    def restored_after[Result](self, function: Callable[[], Result]) -> Result:
        """No context manager, since an interrupt can strike between entering one and its block."""
        call = object()
        try:
            with self._lock:
                if not self._calls:
                    self.saved = self._save()
                self._calls.add(call)
            return function()
        finally:
            try:
                self._end(call)
            finally:  # in case an interrupt cut that short
                self._end(call)

    def _end(self, call: object) -> None:
        with self._lock:
            if self._calls == {call}:
                self._restore(self.saved)
            self._calls.discard(call)


def warning_settings() -> ProcessSetting[Any]:
    """The filters, and the function that shows a warning."""

    def save() -> Any:
        return warnings.filters, list(warnings.filters), warnings.showwarning

    def restore(saved: Any) -> None:
        if save() != saved or warnings.filters is not saved[0]:
            warnings.filters, saved[0][:], warnings.showwarning = saved
            with warnings.catch_warnings():  # which tells Python that the filters have changed
                pass

    return ProcessSetting(save, restore)


# pandas, statsmodels and scikit-learn change the filters as they work, and not thread-safely.
_WARNING_SETTINGS = warning_settings()


def public[**Arguments, Result](
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Marks a function that users call. To see a refusal's frames, call its `__wrapped__`."""

    @wraps(function)
    def public_call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            return _WARNING_SETTINGS.restored_after(partial(function, *arguments, **options))
        except FateError as refusal:
            refusal.__traceback__, refusal.__suppress_context__ = None, True
            raise

    return public_call


class Public:
    """A class that users hold. Its public methods, properties and operators are made `public`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            is_operator = name.endswith("__") and name not in ("__init__", "__getattr__")
            if is_operator or not name.startswith("_"):
                if isinstance(member, property) and member.fget:
                    setattr(cls, name, property(public(member.fget)))
                elif isfunction(member):
                    setattr(cls, name, public(member))


def _users_frame() -> tuple[FrameType, int]:
    """The frame that made the public call, and how far it is above this function's caller."""
    frame, depth = sys._getframe(1), 0
    while caller := frame.f_back:
        is_public_call = frame.f_code.co_name == "public_call"
        frame, depth = caller, depth + 1
        if is_public_call and not frame.f_code.co_filename.startswith(_PACKAGE):
            break
    return frame, depth


def caller_scope() -> Mapping[str, Any]:
    """The user's variables, where they made the call."""
    frame = _users_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def warn(text: str, category: type[Warning] = FateWarning) -> None:
    warnings.warn(text, category, stacklevel=_users_frame()[1] + 1)
