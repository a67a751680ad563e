"""The formula's text as a frozen specification."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from inspect import isfunction
from math import comb, prod

from formulaic import Formula
from formulaic.errors import FormulaicError

from fate._errors import FateError, listing
from fate.formula.translate import Expression, Translator, split, too_deep

_EXAMPLE = "'Y ~ A | age + sex'"
_MOST_FACTORS = 3
_MOST_TERMS = 10_000  # from one product or power
_MOST_PRODUCTS = 1_000_000  # that a power multiplies out, before the repeats among them are dropped


@dataclass(frozen=True)
class Specification:
    """The formula's parts, as text. A design may still unwrap special terms of its own."""

    text: str
    outcomes: tuple[str, ...]
    treatments: tuple[str, ...]  # several in a factorial trial, and none for a mean
    outcome_covariates: str
    propensity_covariates: str
    by_term: bool = False  # `A * B`: whether main effects and interactions are asked for


@dataclass(frozen=True)
class Covariates:
    """One model's terms, without the intercept."""

    terms: tuple[tuple[Expression, ...], ...]  # each is a product of factors
    curves: tuple[str, ...]  # the variables inside fpc()
    markers: tuple[str, ...] = ()  # the labels of the terms that mark missing values

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for f in self.factors for name in f.variables))

    @property
    def required(self) -> tuple[str, ...]:
        """A subject who lacks one of these cannot be used."""
        return tuple(dict.fromkeys(name for f in self.factors for name in f.required))


def parse(formula: str) -> Specification:
    sides = split(re.sub(r"""(`.*?`|".*?"|'.*?')|\b\w+::""", r"\1", formula), "~")  # splines::ns
    if len(sides) != 2 or not all(sides):
        raise FateError(f"The formula {formula!r} needs two sides and one '~', as in {_EXAMPLE}.")
    treatment, *covariates = parts = split(sides[1], "|")
    if len(parts) > 3 or not all(parts):
        raise FateError(
            f"The formula {formula!r} should read 'outcome ~ treatment | covariates', or "
            "'outcome ~ treatment | outcome covariates | propensity covariates'."
        )
    first, *others = split(treatment, "+")
    crossed, by_term = split(treatment, ":*"), len(split(treatment, "*")) > 1
    if others or "." in crossed:
        adjusted = " + ".join([*others, *covariates[:1]]) or "."
        factors = dict.fromkeys(split(treatment, "+:*"))
        terms = " + ".join([treatment, *covariates[:1]])
        raise FateError(
            "One treatment stands between '~' and '|', and the covariates after the bar: "
            f"'{sides[0]} ~ {'A' if first == '.' else first} | {adjusted}'."
            + (f" For a factorial study, write {' * '.join(factors)}." if others else "")
            + " For a plain function-on-scalar regression, with no treatment, write "
            f"fate('{sides[0]} ~ 1 | {terms}', ...).coefficients()."
        )
    if by_term and (len(crossed) > _MOST_FACTORS or len(split(treatment, ":")) > 1):
        raise FateError(
            f"Cross two or {_MOST_FACTORS} treatments with '*' alone, as in 'Y ~ A * B', not "
            f"{treatment!r}. Put any further one among the covariates."
        )
    cbind = re.fullmatch(r"cbind\((.*)\)", sides[0])
    covariates = covariates or ["1"]
    return Specification(
        formula,
        tuple(split(cbind[1], ",") if cbind else split(sides[0], "+")),
        () if treatment == "1" else tuple(crossed),
        covariates[0],
        covariates[-1],
        by_term,
    )


def has_special(function: str, texts: Sequence[str], translator: Translator) -> bool:
    """Whether some text calls this special term, and not a function of the user's by its name."""
    is_called = any(re.search(rf"(?<![\w.`]){function}\(", text) for text in texts)
    return is_called and not isfunction(translator.scope.get(function))


def expressions(texts: Sequence[str], role: str, translator: Translator) -> tuple[Expression, ...]:
    """The outcomes or the treatments, translated. `role` is "an outcome" or "a treatment"."""
    translated = tuple(map(translator.expression, texts))
    for text, expression in zip(texts, translated, strict=True):
        if not expression.variables:
            raise FateError(f"The formula's {text!r} names no variable. It should read {_EXAMPLE}.")
    if len({expression.code for expression in translated}) < len(translated):
        raise FateError(f"The formula names {role} twice in {listing(texts)}.")
    return translated


def parse_covariates(text: str, translator: Translator, others: Collection[str]) -> Covariates:
    """Read a sum of terms, in which `.` stands for the columns `others`."""
    if len(split(text, "~|")) > 1:
        raise FateError(f"{text!r} should be a sum of covariates, such as 'age + sex'.")
    tokens = translator.terms(text).split()
    if "." in tokens:
        columns = [translator.placeholder(translator.variable(name)) for name in others]
        tokens = [f"({' + '.join(columns or ['1'])})" if t == "." else t for t in tokens]
    try:
        check_expansion(" ".join(tokens))
        parsed = Formula(" ".join(tokens))
    except RecursionError:
        raise too_deep(text) from None
    except (FormulaicError, SyntaxError, AttributeError) as error:
        reason = translator.reworded(str(error).splitlines()[0])
        raise FateError(
            f"The covariates {text!r} cannot be read. {reason} Put a name that holds spaces or "
            "signs in backticks, and arithmetic in I(...)."
        ) from None
    terms = tuple(term for term in parsed if term.degree)
    if len(terms) == len(parsed):
        raise FateError(f"The models need their intercept: take '0' or '- 1' out of {text!r}.")
    factors = [factor.expr for term in terms for factor in term.factors]
    if unknown := [factor for factor in factors if factor not in translator.factors]:
        raise FateError(
            f"The covariates {text!r} hold {unknown[0]}, which is no variable. Put arithmetic in "
            "I(...), and a name that holds spaces or signs in backticks."
        )
    codes = " ".join(translator.factors[factor].code for factor in factors)
    return Covariates(
        tuple(tuple(translator.factors[f.expr] for f in term.factors) for term in terms),
        translator.variables(re.findall(r"\bfpc\((\w+)", codes)),
    )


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
