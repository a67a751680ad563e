"""R's spellings into Python, and sums of terms into what formulaic parses.

Every variable gets a safe alias, so that `bdi.pre`, `class` and a column called `C` all work.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from fate._errors import FateError, no_column
from fate.formula import functionals, syntax
from fate.formula.functions import FUNCTIONS

_TOKEN = re.compile(
    r"""`[^`]*` | Q\((?:"[^"]*"|'[^']*')\) | "[^"]*" | '[^']*'
      | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?
      | \.?[^\W\d][\w.]*
      | %in% | %% | %/% | \*\* | // | && | \|\| | [=!<>]= | \S""",
    re.VERBOSE,
)
_PLACEHOLDER = re.compile(r"\b_[vf]\d+_\b")
_WORDS = {"TRUE": "True", "FALSE": "False"}
_R_FUNCTIONS = {"as.factor", "as.numeric", "is.na"}
_OPERATORS = {
    "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in",
    "^": "**", "%%": "%", "%/%": "//", "{": "I(", "}": ")",
}  # fmt: skip
_DEPTH = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


def _tokens(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each token, with the number of brackets that are open after it."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += _DEPTH.get(token[0], 0)
        if depth < 0 or token[0] in "`'\"":
            raise FateError(f"The formula has an unmatched {token[0]} in {text.strip()!r}.")
        yield token, depth
    if depth:
        raise FateError(f"The formula has an unclosed bracket in {text.strip()!r}.")


def too_deep(text: str) -> FateError:
    """Python's limit on recursion sets this one."""
    return FateError(
        f"The formula's {text[:30] + '...'!r} is too long: one expression takes about 300 "
        "operations in a row. Compute it as a column of data."
    )


def split(text: str, separators: str) -> list[str]:
    """Cut at each of the separating characters that stands outside brackets and quotes."""
    cuts = [t.start() for t, depth in _tokens(text) if not depth and t[0] in set(separators)]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def with_dots_replaced(text: str, replacement: str) -> str:
    """The text, with each `.` that is no part of a name or a number replaced."""
    return _TOKEN.sub(lambda token: replacement if token[0] == "." else token[0], text)


def mentioned(formula: str, columns: Iterable[Any]) -> frozenset[Any]:
    """The names in a formula, and with a `.` among its covariates, all the columns."""
    words = {token[0] for token, _ in _tokens(formula)}
    names = {word[3:-2] if word.startswith("Q(") else word.strip("`") for word in words}
    return frozenset([*names, *columns] if "." in words else names)


@dataclass(frozen=True)
class Expression:
    """An outcome, the treatment, or one factor of a term."""

    label: str  # the user's words
    code: str
    variables: tuple[str, ...]
    required: tuple[str, ...]  # where one of these is missing, so is the expression

    @property
    def is_variable(self) -> bool:
        return self.code.isidentifier() and bool(self.variables)

    @property
    def tree(self) -> ast.Expression:
        return ast.parse(self.code, mode="eval")


@dataclass(frozen=True)
class Baseline:
    """A call of `baseline()`. To the expression around it, it is a variable."""

    of: Expression
    until: Any = None
    lag: int = 0  # how many visits earlier still


@dataclass(frozen=True)
class Functional:
    """A call of a function of each subject's curve. It too is a variable."""

    function: str
    of: Expression
    order: int = 1
    start: Any = None
    stop: Any = None

    @property
    def is_curve(self) -> bool:
        return functionals.gives_a_curve(self.function)


class Translator:
    """Translates the pieces of one formula, and remembers how to word them as the user did."""

    def __init__(self, columns: Collection[Any], scope: Mapping[str, Any]) -> None:
        self.columns = [column for column in columns if isinstance(column, str)]
        self.scope = scope
        self.functions = dict(FUNCTIONS)
        self.factors: dict[str, Expression] = {}  # by the placeholder that formulaic sees
        self.baselines: dict[str, Baseline] = {}  # by the name of the variable that each is
        self.functionals: dict[str, Functional] = {}  # likewise
        self._column_set = set(self.columns)
        self._aliases: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self._placeholders: dict[str, str] = {}

    def alias(self, name: str) -> str:
        alias = self._aliases.setdefault(name, f"_v{len(self._aliases)}_")
        self._names[alias] = name
        return alias

    def variables(self, aliases: Iterable[str]) -> tuple[str, ...]:
        """The variables among these names of a syntax tree."""
        return tuple(dict.fromkeys(self._names[a] for a in aliases if a in self._names))

    def variable(self, name: str) -> Expression:
        return Expression(name, self.alias(name), (name,), (name,))

    def placeholder(self, factor: Expression) -> str:
        """A plain name that stands for the factor while formulaic expands the terms."""
        name = self._placeholders.setdefault(factor.code, f"_f{len(self._placeholders)}_")
        self.factors.setdefault(name, factor)
        return name

    def reworded(self, message: str) -> str:
        """Another library's message, with the user's words in place of aliases and placeholders."""
        words = self._names | {name: factor.label for name, factor in self.factors.items()}
        return _PLACEHOLDER.sub(lambda match: words.get(match[0], match[0]), message)

    def expression(self, text: str) -> Expression:
        """Translate arithmetic, such as an outcome or the inside of `I(...)`."""
        pieces, resume = [], 0
        for token, depth in _tokens(text):
            if token.start() < resume:
                continue
            word, after = token[0], text[token.end() :].lstrip()
            is_special = word in ("baseline", "change", *functionals.ARGUMENTS)
            if is_special and after.startswith("(") and not self.is_user_function(word):
                ends = (t.end() for t, d in _tokens(text) if d == depth and t.end() > token.end())
                resume = next(ends)
                pieces.append(self._special(word, text[token.end() : resume].strip()[1:-1]))
            elif word == text.strip() and word in FUNCTIONS:  # a stem, as of min_1, min_2, ...
                pieces.append(self.alias(word))
            elif word[0] in "`Q" and word[-1] in "`)":
                pieces.append(self.alias(word[1:-1] if word[0] == "`" else word[3:-2]))
            elif not word[0].isidentifier():
                pieces.append(_OPERATORS.get(word, word))
            elif re.match(r"=[^=]", after):  # an argument's name, such as na.rm
                pieces.append(word.replace(".", "_"))
            else:
                pieces.append(self._name(word, called=after.startswith("(")))
        try:
            tree = ast.parse(" ".join(pieces), mode="eval")
            code, needed = ast.unparse(tree), syntax.needed(tree)
        except RecursionError, MemoryError:
            raise too_deep(text) from None
        except SyntaxError:
            raise FateError(
                f"The formula's {text!r} cannot be read. Put a name that holds spaces or signs "
                "in backticks, write 1:3 as c(1, 2, 3), and name a column without 'data$'."
            ) from None
        names = syntax.names(tree)
        required = self.variables(name for name in names if name in needed)
        return Expression(self._names.get(code, text), code, self.variables(names), required)

    def calls_baseline(self, formula: str) -> bool:
        called = re.findall(r"(?<![\w.])(baseline|change)\s*\(", formula)
        return not all(map(self.is_user_function, called))

    def is_user_function(self, function: str) -> bool:
        value = self.scope.get(function)
        return callable(value) and not hasattr(value, "dim_domain")  # curves can be called too

    def _special(self, function: str, arguments: str) -> str:
        """The Python for a call that needs a subject's whole curve, and so is computed apart."""
        if function in functionals.ARGUMENTS:
            return self.alias(self._functional(function, arguments))
        name = self._baseline(arguments)
        baseline, curves = self.alias(name), self.baselines[name].of.code
        return baseline if function == "baseline" else f"I(({curves}) - {baseline})"

    def _functional(self, function: str, arguments: str) -> str:
        """Record a call such as `auc(Y, 0, 12)`, and return its variable's name."""
        curves_text, *others = split(arguments, ",")
        texts = functionals.named_arguments(function, others)
        if not curves_text or not (curves := self.expression(curves_text)).variables:
            raise functionals.usage(function)
        values = {key: self._one_value(text, key, function) for key, text in texts.items()}
        if values.get("order", 1) not in range(1, functionals.HIGHEST_ORDER + 1):
            raise functionals.usage(function)
        name = f"{function}({', '.join([curves_text, *others])})"
        self.functionals[name] = Functional(function, curves, int(values.pop("order", 1)), **values)
        return name

    def _one_value(self, text: str, argument: str, function: str) -> Any:
        expression = self.expression(text)
        constants = {self.alias(v): self.scope[v] for v in expression.variables if v in self.scope}
        try:
            value = eval(expression.code, {**self.functions, **constants})
        except Exception:
            value = ()
        if np.ndim(value):
            raise FateError(
                f"{argument}={text} in {function}() should be one time, or a visit's name in "
                "quotes."
            )
        return value

    def _baseline(self, arguments: str) -> str:
        """Record a call of `baseline()`, and return its variable's name."""
        curves_text, *options = split(arguments, ",")
        if len(options) == 1 and (lag := re.fullmatch(r"lag\s*=\s*(\d{1,3})", options[0])):
            name = f"baseline({curves_text}, lag={lag[1]})"
            self.baselines[name] = Baseline(self.expression(curves_text), lag=int(lag[1]))
            return name
        until_text = re.sub(r"^until\s*=\s*", "", options[0]) if options else "None"
        if (
            not curves_text
            or not until_text
            or len(options) > 1
            or re.match(r"\w+\s*=[^=]", until_text)
        ):
            raise FateError(
                f"baseline({arguments}) should read baseline(Y), or baseline(Y, until=0)."
            )
        curves = self.expression(curves_text)
        if not curves.variables or not self.baselines.keys().isdisjoint(curves.variables):
            raise FateError(f"baseline({arguments}) should name curves, as in baseline(Y).")
        time = self._one_value(until_text, "until", "baseline")
        name = (
            f"baseline({curves_text}, until={until_text})"
            if options
            else f"baseline({curves_text})"
        )
        self.baselines[name] = Baseline(curves, time)
        return name

    def sources(self, expression: Expression) -> tuple[str, ...]:
        """The expression's variables, with `Y` in place of `baseline(Y)` or `auc(Y)`."""
        calls = self.baselines | self.functionals
        by_variable = (
            self.sources(calls[v].of) if v in calls else [v] for v in expression.variables
        )
        return tuple(dict.fromkeys(name for names in by_variable for name in names))

    def readings(self, expression: Expression) -> tuple[str, ...]:
        """The expression's variables, with `Y` in place of `auc(Y)`. A baseline stays."""
        calls = self.functionals
        by_variable = (
            self.readings(calls[v].of) if v in calls else [v] for v in expression.variables
        )
        return tuple(dict.fromkeys(name for names in by_variable for name in names))

    def terms(self, text: str) -> str:
        """Replace each factor by a placeholder, leaving the formula's own operators."""
        pieces, start, factor_depth = [], None, 0
        for token, depth in _tokens(text):
            word = token[0]
            if start is None and (word[0] in "`{" or word[0].isidentifier()):
                start = token.start()
                factor_depth = depth - 1 if word == "{" else depth
            if start is None:
                pieces.append(word)
            elif depth == factor_depth and not re.match(r"\s*[(\[]|\.\w", text[token.end() :]):
                factor = self.expression(text[start : token.end()])
                if not factor.is_variable and "(" not in factor.code:
                    raise no_column(factor.label, self.columns)
                pieces.append(self.placeholder(factor))
                start = None
        return " ".join(pieces)

    def _name(self, word: str, called: bool) -> str:
        """The Python for one word: a variable's alias, a method of one, a function or a keyword."""
        if called and word in _R_FUNCTIONS:
            return word.replace(".", "_")
        parts = word.split(".")
        longest = len(parts) - 1 if called else len(parts)  # a call's last part is the method
        for length in range(longest, 0, -1):
            # `x.mean()` is a method, but a plain `x.y` is more likely a misspelt column.
            may_be_column = length == len(parts) or called or parts[length] == "dt"
            if may_be_column and (name := ".".join(parts[:length])) in self._column_set:
                return ".".join([self.alias(name), *parts[length:]])
        if word in _WORDS or keyword.iskeyword(word):
            return _WORDS.get(word, word)
        head, value = parts[0], self.scope.get(parts[0])
        if called or len(parts) > 1 or (head in FUNCTIONS and value is None):
            # The caller's functions come first, but `math`'s do not take columns.
            usable = callable(value) and getattr(value, "__module__", "") != "math"
            if usable or isinstance(value, ModuleType):
                self.functions[head] = value
            if head in self.functions or (called and hasattr(builtins, word)):
                return word
            if len(parts) > 1 and value is not None and not np.isscalar(value):
                self.functions[head] = value
                return word
            if called:
                raise FateError(
                    f"The formula calls {word}(), which is neither one of its own functions nor "
                    "defined where fate() was called."
                )
        return self.alias(word)

    def failure(self, label: str, error: BaseException) -> FateError:
        called = set(re.findall(r"(?<![\w.])(\w+)\(", label)) & functionals.ARGUMENTS.keys()
        advice = [
            f" ({name} is a function of yours. For fate's, run: del {name})" for name in called
        ]
        return FateError(
            f"The formula's {label!r} could not be computed: "
            f"{type(error).__name__}: {self.reworded(str(error))}{''.join(advice[:1])}"
        )
