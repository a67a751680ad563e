"""Doubly robust treatment effects on whole curves.

`from fate import fate` hides this module, so import its other names in the same way.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fate._errors import FateError, FateWarning
    from fate.api import fate
    from fate.data.curves.smooth import smooth_curves
    from fate.results.compare import compare
    from fate.results.estimate import Estimate
    from fate.results.pool import pool
    from fate.results.result import FateResult

__all__ = [
    "Estimate",
    "FateError",
    "FateResult",
    "FateWarning",
    "compare",
    "fate",
    "pool",
    "smooth_curves",
]

_HOMES = {
    "Estimate": "results.estimate",
    "FateError": "_errors",
    "FateResult": "results.result",
    "FateWarning": "_errors",
    "compare": "results.compare",
    "fate": "api",
    "pool": "results.pool",
    "smooth_curves": "data.curves.smooth",
}


def __getattr__(name: str) -> Any:
    """formulaic and statsmodels are slow to load, so a name is imported when it is first used."""
    if name not in _HOMES:
        raise AttributeError(f"module 'fate' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"fate.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return __all__
