"""Terms of R's formulas that fate says in another way, each with what to write."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from fate._errors import FateError
from fate.formula.translate import Translator, mentioned, split

_CLUSTER = "Take it out, and pass cluster={first!r}."
_SPLINE = "Write ns({first}, 4), a natural spline."
_REPEATED = (
    "Take it out, and pass id={group!r} and time=: fate allows for each subject's repeated values."
)
# `first` is the call's first argument, `group` what follows any bar, and `outcome` the left side.
_ADVICE = {
    "strata": "Write C({first}) among the covariates, which adjusts for those groups.",
    "cluster": _CLUSTER,
    "frailty": _CLUSTER,
    "offset": "Take it out, and make the outcome {with_offset}.",
    "Error": "Take it out, and pass within={first!r}.",
    "tt": "fate adjusts at baseline only. Write {first} as a plain covariate.",
    **dict.fromkeys(["s", "te", "ti", "pspline", "rcs", "lo"], _SPLINE),
    **dict.fromkeys(["us", "ar1", "cs", "toep", "corAR1"], _REPEATED),
}
_RANDOM_EFFECT = (
    "If the rows are visits of each {group}, pass id={group!r} and time=. If each has several "
    "arms, pass within={group!r}. Otherwise pass cluster={group!r}."
)
_TIME_IS_BUILT_IN = "Take it out: every time has its own effect already."


def refuse_r_terms(formula: str, translator: Translator, id: Collection[Any], time: Any) -> None:
    """A function that the caller has defined under one of these names is theirs to use."""
    if len(sides := split(formula, "~")) != 2:
        return
    outcome, right = sides
    for function, arguments in _calls(right):
        parts, term = split(arguments, "|"), f"{function}({arguments})"
        first = split(parts[0], ",/")[0]
        group = split(parts[-1], "/")[-1]
        if not function and len(parts) > 1 and _is_random_effect(parts):
            advice = "Take it out: fate allows for each subject's repeated values."
            if group not in id:
                advice = "Take it out. " + _RANDOM_EFFECT.format(group=group)
            raise FateError(f"The models have no random effects, as in {term}. {advice}")
        if function in _ADVICE and not translator.is_user_function(function):
            rate = re.fullmatch(r"log\((.*)\)", arguments)
            with_offset = f"I({outcome} / ({rate[1]}))" if rate else f"I({outcome} - ({arguments}))"
            advice = _ADVICE[function].format(first=first, group=group, with_offset=with_offset)
            if first == time and _ADVICE[function] == _SPLINE:
                advice = _TIME_IS_BUILT_IN
            raise FateError(f"fate has no {term}. {advice}")
    treatment, *covariates = split(right, "|")
    terms = list(dict.fromkeys(split(treatment, "+*:")))
    others = [term for term in terms if time not in mentioned(term, ())]
    if 0 < len(others) < len(terms):
        adjusted = " + ".join([*others[1:], *covariates[:1]])
        raise FateError(
            f"{time!r} is the time, and every time has its own effect already. Write "
            f"'{outcome} ~ {others[0]}" + (f" | {adjusted}'." if adjusted else "'.")
        )


def _calls(text: str) -> Iterator[tuple[str, str]]:
    """The function, which may be empty, and the inside of each term that ends in a bracket."""
    for term in split(text, "+*:|"):
        if call := re.fullmatch(r"(?s)(?:\w+::)?([\w.]*)\s*\((.*)\)", term):
            yield call[1], call[2].strip()


def _is_random_effect(parts: list[str]) -> bool:
    """`(1 | id)` and `(week | id)` are, but not the logic of `(x > 0 | z > 0)`."""
    return not re.search(r"[<>=]", "".join(parts)) and bool(mentioned(parts[-1], ()))
