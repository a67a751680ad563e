"""What `onset()`, `change()` and `baseline()` say in this design's formula."""

import re
from dataclasses import dataclass

from fate._errors import FateError
from fate.data.sample.reader import Call
from fate.formula.specification import has_special
from fate.formula.translate import split


@dataclass(frozen=True)
class OnsetTerm:
    text: str  # the 0/1 column or the start time
    never_treated_controls: bool = False
    horizon: float | None = None


def parse_onset(call: Call) -> OnsetTerm:
    text, *others = call.formula.treatments
    if others or not (inside := re.fullmatch(r"(?s)onset\((.*)\)", text)):
        raise FateError(
            "onset() stands alone before the bar. For another treatment's arms, use by()."
        )
    variable, *arguments = split(inside[1], ",")
    controls, horizon = "not yet", None
    for argument in arguments:
        if named := re.fullmatch(r"""controls\s*=\s*["'](not yet|never)["']""", argument):
            controls = named[1]
        elif named := re.fullmatch(r"horizon\s*=\s*(\d+\.?\d*)", argument):
            horizon = float(named[1])
        else:
            variable = ""
    if not variable:
        raise FateError(
            f"{text} should read onset(A), and may add controls='never' or a number such as "
            "horizon=3."
        )
    return OnsetTerm(variable, controls == "never", horizon)


def without_change(outcome: str, call: Call) -> str:
    """The outcome inside `change(Y)` or `I(Y - baseline(Y))`; or any other as it stands."""
    inside = outcome
    if not call.translator.is_user_function("change") and (
        match := re.fullmatch(r"change\((.*)\)", outcome)
        or re.fullmatch(r"I\(\s*(.*?)\s*-\s*baseline\(\1\)\s*\)", outcome)
    ):
        inside = match[1].strip()
    if len(split(inside, ",")) > 1 or _changes_with_time(inside, call):
        raise FateError(
            f"Under onset(), {outcome!r} should be an outcome or its change, as in change(log(Y)). "
            "The baseline is always the last visit before the start."
        )
    return inside


def plain_and_varying(covariates: str, call: Call) -> tuple[str, str]:
    """The terms that are fixed for a subject, and those that hold `baseline()`, as two sums."""
    terms = split(covariates, "+")
    varying = [term for term in terms if _changes_with_time(term, call)]
    plain = [term for term in terms if term not in varying]
    return " + ".join(plain) or "1", " + ".join(varying) or "1"


def _changes_with_time(text: str, call: Call) -> bool:
    return any(has_special(name, [text], call.translator) for name in ("baseline", "change"))
