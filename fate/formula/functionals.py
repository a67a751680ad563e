"""The functions that act on each subject's curve, and their arguments in a formula."""

import re
from collections.abc import Sequence

from fate._errors import FateError

HIGHEST_ORDER = 3  # a limit: a cubic spline has no further derivative
# Each function's arguments after the curve. Those that take limits give one number a subject.
_LIMITS = ("start", "stop")
ARGUMENTS: dict[str, tuple[str, ...]] = {
    "derivative": ("order",),
    "cumulative": (),
    **dict.fromkeys(["auc", "average", "peak", "trough", "peak_time", "trough_time"], _LIMITS),
}


def gives_a_curve(function: str) -> bool:
    return ARGUMENTS[function] != _LIMITS


def named_arguments(function: str, texts: Sequence[str]) -> dict[str, str]:
    """The texts after the curve, by the argument that each is."""
    names, named = ARGUMENTS[function], {}
    for position, text in enumerate(texts):
        match = re.fullmatch(r"(?s)(\w+)\s*=(?!=)\s*(.*)", text)
        name, value = match.groups() if match else ((*names, "")[min(position, len(names))], text)
        if name not in names or name in named or not value:
            raise usage(function)
        named[name] = value
    return named


def usage(function: str) -> FateError:
    example = {("order",): ", order=2", _LIMITS: ", 0, 12"}.get(ARGUMENTS[function])
    return FateError(
        f"{function}() takes curves, as in {function}(Y)"
        + (f" or {function}(Y{example})." if example else ".")
        + (f" The order is 1 to {HIGHEST_ORDER}." if function == "derivative" else "")
    )
