"""The user's call, and the steps of reading it that a design may take in its own way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes
from fate._options import Options
from fate.data.curves import ids
from fate.data.curves.outcome import Outcome
from fate.data.sample.baseline import Baselines
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.panels import panels_of
from fate.data.sample.sample import Units
from fate.data.sample.treatment import Treatment
from fate.data.sample.variables import arms
from fate.formula import tables
from fate.formula.specification import Specification, parse
from fate.formula.translate import Expression, Translator


@dataclass(frozen=True)
class Call:
    formula: Specification
    data: pd.DataFrame
    curves: Any
    options: Options
    translator: Translator
    notes: Notes

    @classmethod
    def of(
        cls, formula: str, data: Any, curves: Any, options: Options, scope: Mapping[str, Any]
    ) -> Call:
        if not isinstance(formula, str):
            raise FateError(
                "The first argument is the formula, as text such as 'Y ~ A | age + sex'."
            )
        data, key = tables.as_frame(data), ids.key_names(options.id)
        translator = Translator([*data.columns, *(k for k in key if k not in data.columns)], scope)
        return cls(parse(formula), data, curves, options, translator, Notes())


class Reader:
    """By default, the treatment is arms and each outcome is a `Panel` of curves."""

    # What to do if rows that were taken for subjects look like visits.
    long_table_advice = (
        "pass id={id!r}, time={time!r}; for one effect over all visits, pass cluster={id!r}"
    )
    why_not_pooled: str | None = None  # a clause, if the design cannot serve pooled visits

    def unwrap(self, call: Call) -> Specification:
        """The formula, with plain expressions in place of the design's special terms."""
        return call.formula

    def required(self, call: Call, source: CurveSource) -> Mapping[str, Floats]:
        """Any parts of the outcome, by label, that a subject is dropped for lacking."""
        return {}

    def read_treatment(
        self, call: Call, assigned: Mapping[Expression, pd.Series], kept: Ints, dropped: str
    ) -> Treatment:
        """`assigned` has everybody's values. `dropped` is a sentence on those left out."""
        control, by_term = call.options.control, call.formula.by_term
        return arms(assigned, kept, control, dropped, call.notes, by_term=by_term)

    def read_outcomes(
        self, call: Call, source: CurveSource, baselines: Baselines, kept: Ints, units: Units
    ) -> tuple[Outcome, ...]:
        return panels_of(
            source, baselines, kept, units, call.options, call.notes, self.why_not_pooled
        )
