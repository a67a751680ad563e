"""The formula's text as a frozen specification."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from inspect import isfunction

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from fate._errors import FateError
from fate.designs.dose.treatment import parse_dose
from fate.formula.translate import Expression, Translator, split

_EXAMPLE = "'Y ~ A | age + sex'"


@dataclass(frozen=True)
class Specification:
    """The formula's parts. Covariates stay text until the outcome's columns are known."""

    outcomes: tuple[Expression, ...]
    treatments: tuple[Expression, ...]  # several in a factorial trial, and none for a mean
    outcome_covariates: str
    propensity_covariates: str
    survival: str = ""  # the call of Surv(), whose time and status are then the two outcomes
    dose_df: int = 0  # for a continuous treatment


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


def parse(formula: str, translator: Translator) -> Specification:
    sides = split(re.sub(r"""(`.*?`|".*?"|'.*?')|\b\w+::""", r"\1", formula), "~")  # splines::ns
    if len(sides) != 2 or not all(sides):
        raise FateError(f"The formula {formula!r} needs two sides and one '~', as in {_EXAMPLE}.")
    treatment, *covariates = parts = split(sides[1], "|")
    if len(parts) > 3 or not all(parts):
        raise FateError(
            f"The formula {formula!r} should read 'outcome ~ treatment | covariates', or "
            "'outcome ~ treatment | outcome covariates | propensity covariates'."
        )
    first, *others = split(treatment, "+*")
    crossed = split(treatment, ":")
    if others or "." in crossed:
        adjusted = " + ".join([*others, *covariates[:1]]) or "."
        raise FateError(
            "One treatment stands between '~' and '|', and the covariates after the bar: "
            f"'{sides[0]} ~ {'A' if first == '.' else first} | {adjusted}'."
            + (f" For a factorial trial, write {':'.join([first, *others])}." if others else "")
        )
    bound = re.fullmatch(r"cbind\((.*)\)", sides[0])
    texts = split(bound[1], ",") if bound else split(sides[0], "+")
    survival = ""
    if not isfunction(translator.scope.get("Surv")) and re.search(r"(?<![\w.`])Surv\(", sides[0]):
        survival, texts = sides[0], _time_and_status(texts)
    outcomes = tuple(_expression(text, translator) for text in texts)
    if len({outcome.code for outcome in outcomes}) < len(outcomes):
        raise FateError(f"The formula names an outcome twice in {sides[0]!r}.")
    dose_df = 0
    if not isfunction(translator.scope.get("dose")) and re.search(r"(?<![\w.`])dose\(", treatment):
        if survival or not (dose := parse_dose(treatment)):
            raise FateError(
                "dose() takes no other treatment, and no Surv() outcome. Cut it into arms."
            )
        crossed, dose_df = [dose[0]], dose[1]
    treatments = () if treatment == "1" else tuple(_expression(t, translator) for t in crossed)
    if len({one.code for one in treatments}) < len(treatments):
        raise FateError(f"The formula names a treatment twice in {treatment!r}.")
    covariates = covariates or ["1"]
    return Specification(outcomes, treatments, covariates[0], covariates[-1], survival, dose_df)


def _time_and_status(outcomes: list[str]) -> list[str]:
    if len(outcomes) > 1 or not (call := re.fullmatch(r"Surv\((.*)\)", outcomes[0])):
        raise FateError("Surv(time, event) stands alone before the '~'. Fit other outcomes apart.")
    parts = [re.fullmatch(r"(?:(\w+)\s*=(?!=))?\s*(.*)", text) for text in split(call[1], ",")]
    given = [(part[1], part[2]) for part in parts if part and part[2].strip("'\"") != "right"]
    if len(given) > 2 or any(name not in (None, "time", "event") for name, _ in given):
        raise FateError(
            "Surv() takes a time and a status. fate has no delayed entry or interval censoring: "
            "those who enter late are survivors, whom no propensity makes comparable. Count time "
            "from the start of treatment, for subjects who were followed from then."
        )
    if len(given) < 2:
        raise FateError(
            "Surv() needs a status too: Surv(time, event). With no censoring, it is all ones."
        )
    return [
        text
        for _, text in (given[::-1] if given[0][0] == "event" or given[1][0] == "time" else given)
    ]


def _expression(text: str, translator: Translator) -> Expression:
    if not (expression := translator.expression(text)).variables:
        raise FateError(f"The formula's {text!r} names no variable. It should read {_EXAMPLE}.")
    return expression


def parse_covariates(text: str, translator: Translator, others: Collection[str]) -> Covariates:
    """Read a sum of terms, in which `.` stands for the columns `others`."""
    if len(split(text, "~|")) > 1:
        raise FateError(f"{text!r} should be a sum of covariates, such as 'age + sex'.")
    if re.search(r"\(\s*1\s*\|", text):
        raise FateError(
            "The models have no random effects. For (1 | site), pass cluster='site', and to adjust "
            "for the sites as well, add C(site)."
        )
    code = translator.terms(text)
    dotted = [
        translator.placeholder(translator.variable(name)) for name in others if "." in code.split()
    ]
    context = {"__formulaic_variables_available__": dotted, "__formulaic_variables_used_lhs__": []}
    try:
        parsed = Formula(list(DefaultFormulaParser().get_terms(code, context=context).root))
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
    if odd := [factor for factor in factors if factor not in translator.factors]:
        raise FateError(
            f"The covariates {text!r} hold {odd[0]}, which is no variable. Put arithmetic in "
            "I(...), and a name that holds spaces or signs in backticks."
        )
    codes = " ".join(translator.factors[factor].code for factor in factors)
    return Covariates(
        tuple(tuple(translator.factors[f.expr] for f in term.factors) for term in terms),
        translator.variables(re.findall(r"\bfpc\((\w+)", codes)),
    )
