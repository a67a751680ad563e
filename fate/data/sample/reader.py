"""The user's call, and the steps of reading it that a design may take in its own way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes
from fate._options import Options
from fate.data.curves import ids
from fate.data.curves.outcome import Outcome
from fate.data.curves.records import Table
from fate.data.sample.baseline import Baselines
from fate.data.sample.dependence import dependence
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.panels import panels_of
from fate.data.sample.sample import AnalysisSet, Blocks
from fate.data.sample.treatment import Treatment
from fate.data.sample.variables import arms
from fate.formula import tables
from fate.formula.r_terms import refuse_r_terms
from fate.formula.sas import with_true_zeros
from fate.formula.specification import Specification, parse
from fate.formula.translate import Expression, Translator, mentioned
from fate.inference.units import Clusters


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
        notes, named = Notes(), mentioned(formula, ()) - set(data.columns)
        data, curves = (
            with_true_zeros(data, "data", notes),
            with_true_zeros(curves, "curves", notes),
        )
        options = replace(options, weights=with_true_zeros(options.weights, "weights=", notes))
        variables = {
            v: with_true_zeros(scope[v], repr(v), notes) for v in sorted(named) if v in scope
        }
        scope = {**scope, **variables} if variables else scope
        translator = Translator([*data.columns, *(k for k in key if k not in data.columns)], scope)
        refuse_r_terms(formula, translator, key, options.time)
        return cls(parse(formula), data, curves, options, translator, notes)


class TreatmentHistory(Protocol):
    """Everybody's treatment over the visits, before any subject is dropped."""

    @property
    def exclusions(self) -> Mapping[str, Mask]:
        """The subjects who cannot be used, by reason."""

    def of(self, kept: Ints) -> Treatment: ...


class Reader:
    """By default, the treatment is arms and each outcome is a `Panel` of curves."""

    why_not_pooled: str | None = None  # a clause, if the design cannot serve pooled visits
    subject_noun = "subject"  # what messages call a row of the sample
    cluster_mends_visits = True  # whether a subject's visits may be rows, with cluster= for them
    needs_schedule = False  # if so, smooth="auto" moves irregular times to one
    advice_without_schedule = (
        "Round them yourself to the visits that were planned, or use smooth='pooled'."
    )

    def advice_for_visits(self, id: Any, time: Any, time_is_outcome: bool) -> str:
        """What to do if rows that were taken for subjects look like a person's visits."""
        one_effect = f"for one effect over all of them, pass cluster={id!r}"
        if time_is_outcome:
            return one_effect
        return (
            f"pass id={id!r}, time={time!r}; {one_effect}. If {time!r} names different "
            "measurements, keep the rows of one"
        )

    def unwrap(self, call: Call) -> Specification:
        """The formula, with plain expressions in place of the design's special terms."""
        return call.formula

    def key(self, call: Call, treatments: Sequence[Expression]) -> tuple[Any, ...]:
        """The columns that tell one subject from another."""
        return ids.key_names(call.options.id)

    def read_dependence(
        self, call: Call, columns: Mapping[str, pd.Series], kept: Ints, order: Ints
    ) -> tuple[Clusters, Blocks | None]:
        """The independent units, and any blocks. See `dependence` for the arguments."""
        return dependence(columns, kept, order, call.notes), None

    def required(self, call: Call, source: CurveSource) -> Mapping[str, Floats]:
        """Any parts of the outcome, by label, that a subject is dropped for lacking."""
        return {}

    def read_treatment_history(
        self, call: Call, source: CurveSource, treatments: Sequence[Expression]
    ) -> TreatmentHistory | None:
        """For a treatment that changes during follow-up. It then replaces `read_treatment`."""
        return None

    def read_treatment(
        self, call: Call, assigned: Mapping[Expression, pd.Series], kept: Ints, dropped: str
    ) -> Treatment:
        """`assigned` has everybody's values. `dropped` is a sentence on those left out."""
        control, by_term = call.options.control, call.formula.by_term
        return arms(assigned, kept, control, dropped, call.notes, by_term=by_term)

    def read_curve_treatment(self, call: Call, name: str, curves: Mapping[str, Table]) -> Treatment:
        """`curves` has the kept subjects', by name."""
        raise FateError(
            f"The treatment {name!r} is a curve, and has no arms. Write dose({name}); or "
            f"if it switches on during follow-up, onset({name})."
        )

    def read_outcomes(
        self,
        call: Call,
        source: CurveSource,
        baselines: Baselines,
        kept: Ints,
        subjects: AnalysisSet,
    ) -> tuple[Outcome, ...]:
        return panels_of(
            source, baselines, kept, subjects, call.options, call.notes, self.why_not_pooled
        )
