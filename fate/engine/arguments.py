"""A call's arguments as the user gave them, which `update()` changes and fits again."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from types import NoneType
from typing import Any

from fate._errors import FateError
from fate._options import Options
from fate.data.sample.reader import Call
from fate.formula.translate import mentioned
from fate.formula.update import updated


@dataclass(frozen=True)
class Arguments:
    """They refer to the user's own objects, and copy none."""

    formula: str
    data: Any
    curves: Any
    options: Options
    scope: Mapping[str, Any]  # the caller's variables that the call names
    run: Callable[[Arguments], Any]  # `fate()`'s steps

    @classmethod
    def of(
        cls,
        formula: str,
        data: Any,
        curves: Any,
        options: Options,
        scope: Mapping[str, Any],
        run: Callable[[Arguments], Any],
    ) -> Arguments:
        named = _named_in([formula, options.subset, options.death], scope)
        return cls(formula, data, curves, options, named, run)

    def read(self) -> Call:
        return Call.of(self.formula, self.data, self.curves, self.options, self.scope)

    def refitted(self, formula: Any, changes: dict[str, Any], scope: Mapping[str, Any]) -> Any:
        """The result of the changed call. An old name keeps its value, unless written anew."""
        data, curves = changes.pop("data", self.data), changes.pop("curves", self.curves)
        known = [field.name for field in fields(Options)]
        for name in changes.keys() - known:
            close = "".join(
                f" Did you mean {n}=?" for n in difflib.get_close_matches(name, known, 1)
            )
            raise FateError(f"update() takes fate()'s arguments, and {name}= is none.{close}")
        anew = _named_in([formula, changes.get("subset"), changes.get("death")], scope)
        formula = self.formula if formula is None else updated(self.formula, formula)
        options, scope = replace(self.options, **changes), {**self.scope, **anew}
        return self.run(self.of(formula, data, curves, options, scope, self.run))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle, and a copy for a worker, leave the user's tables behind."""
        return NoneType, ()


def _named_in(texts: list[Any], scope: Mapping[str, Any]) -> dict[str, Any]:
    words = {word for text in texts if isinstance(text, str) for word in mentioned(text, ())}
    names = words | {word.split(".")[0] for word in words}
    return {name: scope[name] for name in names if name in scope}
