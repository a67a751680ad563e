"""The package's one error and one warning, and the helpers that word them."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, SupportsInt, get_args


class FateError(ValueError):
    """The input or the request has no valid answer. The message names the way out."""

    __module__ = "fate"


class FateWarning(UserWarning):
    """The fit went through, but something about it deserves doubt."""

    __module__ = "fate"


@dataclass
class Notes:
    """What the stages have to tell the user. Every note is printed under the summary."""

    texts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        if text not in self.texts:
            self.texts.append(text)

    def warn(self, text: str) -> None:
        """Add a note that is also raised as a `FateWarning`."""
        self.add(text)
        if text not in self.warnings:
            self.warnings.append(text)


def plain(value: Any) -> Any:
    """A numpy scalar as the Python one, so that it prints as the user would type it."""
    return value.item() if type(value).__module__ == "numpy" else value


def listing(values: Iterable[Any], most: int = 5, *, quote: bool = True) -> str:
    """The first few values, and how many more there are."""
    values = list(values)
    shown = [plain(value) for value in values[:most]]
    text = ", ".join(repr(v) if quote and isinstance(v, str) else str(v) for v in shown)
    return text + (f" and {len(values) - most:,} more" if len(values) > most else "")


def count(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}" + ("" if int(number) == 1 else "s")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest of the known names, or lists them."""
    names = [str(candidate) for candidate in known]
    folded = {candidate.strip().casefold(): candidate for candidate in names}
    if matches := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[matches[0]]!r}?"
    return f"There are: {listing(names, 10)}."


def no_column(name: Any, columns: Iterable[Any], table: str = "data") -> FateError:
    columns = list(columns)
    for separator in (";", "\t"):
        if len(columns) <= 2 and any(separator in str(column) for column in columns):
            return FateError(
                f"{name!r} is not a column of {table}, whose header {str(columns[0])[:40]!r} was "
                f"not split. Read the file with pd.read_csv(..., sep={separator!r}), and add "
                "decimal=',' if it has decimal commas."
            )
    unnamed = [label for label in columns if str(label).startswith("Unnamed: ")]
    if unnamed and len(unnamed) >= len(columns) / 2:
        return FateError(
            f"{name!r} is not a column of {table}, which has names such as {unnamed[-1]!r}. Read "
            "the file again with skiprows=1, or as many rows as stand above its header."
        )
    return FateError(f"{name!r} is not a column of {table}. {suggestion(name, columns)}")


def check_choice(option: str, value: Any, allowed: Any) -> None:
    """Refuse a value that is not among those of the `Literal` type `allowed`."""
    choices = get_args(allowed)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        shown = repr(value) if len(repr(value)) <= 60 else f"<{type(value).__name__}>"
        raise FateError(f"{option}={shown} is not known. Choose from {listing(choices, 10)}.")
