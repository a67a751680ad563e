"""The one place that looks inside formulaic's `FactorValues`.

Transforms such as `C()` and `bs()` return their values in this proxy, with metadata that say how
to code them. fate has to subset and fill those values before they are coded, and formulaic has no
function that takes the proxy apart. So these functions read `__formulaic_metadata__`, which the
class's docstring describes, and `__wrapped__`, which it inherits from `wrapt.ObjectProxy`.
"""

from typing import Any

from formulaic import FactorValues
from formulaic.parser.types import Factor


def is_wrapped(value: Any) -> bool:
    return isinstance(value, FactorValues)


def is_marked_categorical(value: Any) -> bool:
    """Whether the metadata ask for the value to be coded by contrasts, as after `C()`."""
    return is_wrapped(value) and value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL


def unwrapped(value: Any) -> Any:
    """The values without their metadata. Anything that has none is returned as it is."""
    return value.__wrapped__ if is_wrapped(value) else value


def wrapped_like(original: Any, values: Any) -> Any:
    """`values` with the metadata of `original`, if it has any."""
    if is_wrapped(original):
        return FactorValues(values, original.__formulaic_metadata__)
    return values
