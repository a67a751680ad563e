"""R's `update()` of a formula, in which `.` stands for the old part."""

import re

from fate._errors import FateError
from fate.formula.translate import mentioned, split, with_dots_replaced


def updated(old: str, new: object) -> str:
    if not isinstance(new, str) or len(sides := split(new, "~")) != 2:
        raise FateError(
            "update() takes a formula in which '.' is the old part, as in '. ~ . | . + smoker'."
        )
    if sides[0] and "." not in mentioned(new, ()):
        return new
    old_outcome, old_right = split(old, "~")
    old_treatment, *old_covariates = split(old_right, "|")
    treatment, *covariates = split(sides[1], "|")
    if not covariates:  # as in R, '. ~ . + smoker' adds a covariate
        adds = re.match(r"\.\s*[+-]", treatment)
        treatment, covariates = (".", [treatment]) if adds else (treatment, ["."])
    old_covariates = old_covariates or ["1"]
    models = [_sum(covariates[j], old_covariates[j]) for j in (0, -1)]
    right = [_sum(treatment, old_treatment), *dict.fromkeys(models)]
    right = right[:1] if right[1:] == ["1"] else right
    return f"{_sum(sides[0] or '.', old_outcome)} ~ {' | '.join(right)}"


def _sum(new: str, old: str) -> str:
    """The new sum, with the old terms spelled out where a `.` stands alone."""
    terms: list[str] = []
    for part in split(new, "+"):
        added, *removed = split(part, "-")
        if added == ".":
            terms += [term for term in split(old, "+") if term != "1"]
        elif added:
            needs_brackets = not _is_one_operand(old)
            terms.append(with_dots_replaced(added, f"({old})" if needs_brackets else old))
        for term in removed:
            kept = [each for each in terms if each.replace(" ", "") != term.replace(" ", "")]
            is_listed = len(kept) < len(terms)
            terms = kept if is_listed else [f"{' + '.join(terms)} - {term}"]
    return " + ".join(dict.fromkeys(terms)) or "1"


def _is_one_operand(text: str) -> bool:
    """Whether it is a name or a call, with no operator outside its brackets."""
    return bool(re.fullmatch(r"[\w.]+|`[^`]*`", text)) or (
        text.endswith(")") and len(split(text, "+-*/:^<>=&|%!")) == 1
    )
