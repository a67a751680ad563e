"""Refuses a formula whose terms would take hours to expand, before formulaic begins."""

from __future__ import annotations

import re
from math import comb, prod

from fate._errors import FateError
from fate.formula.translate import split

_MOST_TERMS = 10_000  # from one product or power
_MOST_PRODUCTS = 1_000_000  # that a power multiplies out, before the repeats among them are dropped


def check_expansion(terms: str) -> int:
    """At most how many terms these make. `Translator.terms` has made each factor one word."""
    if len(parts := split(terms, "+-")) > 1:
        return sum(map(check_expansion, parts))
    if len(parts := split(terms, "*/")) > 1:
        return _checked(prod(check_expansion(part) + 1 for part in parts) - 1)
    if len(parts := split(terms.replace("%in%", ":"), ":")) > 1:
        return _checked(prod(map(check_expansion, parts)))
    power = re.fullmatch(r"(.*)(?:\*\*|\^)[ (]*(\d+)[ )]*", terms)
    if power and power[1].count("(") == power[1].count(")"):
        size, exponent = check_expansion(power[1]), int(power[2])
        if max(size, 2) ** min(exponent, 64) > _MOST_PRODUCTS:
            raise FateError(
                f"A power of {exponent:,} would multiply out over {_MOST_PRODUCTS:,} products of "
                "terms, which is the limit. Lower it. For a variable's own power, write I(x^2)."
            )
        return _checked(sum(comb(size, k) for k in range(1, exponent + 1)))
    # Two brackets side by side have no operator between them, which formulaic will refuse.
    if (inside := re.fullmatch(r"\((.*)\)", terms.strip())) and ") (" not in terms:
        return check_expansion(inside[1])
    return 1


def _checked(terms: int) -> int:
    if terms > _MOST_TERMS:
        raise FateError(
            f"A product of covariates makes over {_MOST_TERMS:,} terms, which is the limit. Cross "
            "fewer of them; (a + b + c)^2 has the pairs alone."
        )
    return terms
