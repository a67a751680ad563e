"""The design of `within=`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError
from fate._options import Options, column_names, is_word, unused_option
from fate.data.curves.panel import Panel
from fate.data.sample.dependence import dependence
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, Blocks, Sample
from fate.designs.within.fitted import WithinFit
from fate.designs.within.recordings import blocks_of, check_nested, recording_key
from fate.designs.within.result import WithinResult
from fate.engine.protocol import Design, Fitted
from fate.formula.translate import Expression
from fate.inference.units import Clusters
from fate.learners.ols import LeastSquares
from fate.learners.resolve import Learners
from fate.nuisance.split import Split

_NO_PROPENSITY = (
    "rests on a propensity, and within= has none: it compares each unit with itself. To check the "
    "band, use placebo()."
)
_NOT_OFFERED = {
    "propensity": _NO_PROPENSITY,
    "propensity_fit": _NO_PROPENSITY,
    "balance()": _NO_PROPENSITY,
    "sensitivity()": _NO_PROPENSITY,
    "outcome_fit": "gives each arm's regression, and within= has one for all.",
    "coefficients(arm)": "is one arm's, and within= has one regression for all arms. Leave the "
    "arm out.",
    "tipping()": "shifts the predictions for those who left, and within= makes none. Fit again "
    "with the missing values filled in as you suspect.",
}


class WithinDesign(Design[Panel]):
    result: Callable[..., Any] = WithinResult
    why_not_pooled = "within= takes each time on its own"
    subject_noun = "recording"

    def key(self, call: Call, treatments: Sequence[Expression]) -> tuple[Any, ...]:
        return recording_key(call.data, call.options, treatments)

    def read_dependence(
        self, call: Call, columns: Mapping[str, pd.Series], kept: Ints, order: Ints
    ) -> tuple[Clusters, Blocks]:
        """Each block is a cluster, unless `cluster=` names larger ones."""
        check_nested(columns, kept)
        as_clusters = {"cluster": columns.get("cluster", columns["within"])}
        blocks = blocks_of(columns["within"], kept, order, column_names(call.options.within))
        return dependence(as_clusters, kept, order, call.notes), blocks

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        return {**super().not_offered(sample), **_NOT_OFFERED}

    def learners(self, options: Options, sample: Sample, align: Aligner) -> Learners:
        """Least squares alone, so every option on other models is refused."""
        if not sample.treated:
            raise FateError("within= compares arms, and this formula has none. Use cluster=.")
        if not (is_word(options.outcome_model, "ols") or is_word(options.outcome_model, "ancova")):
            raise FateError(
                "With within=, the outcome model is least squares: no other can take each unit's "
                "level out. Leave outcome_model= out, and for a bend write ns(x, 3) or log(Y)."
            )
        if options.dropout == "history":
            raise FateError(
                "With within=, each time stands on its own, so gaps may depend on the unit but "
                "not on a recording's earlier values. Leave dropout= out, or use cluster=."
            )
        on_weights = {
            "estimator=": options.estimator != "dr",
            "propensity_model=": not is_word(options.propensity_model, "logit"),
            "dropout_model=": not is_word(options.dropout_model, "logit"),
            "clip=": options.clip not in ("auto", 0),
            "normalize=": options.normalize is True,
            "estimand=": options.estimand != "ate",
            "A second bar": sample.formula.propensity_covariates
            != sample.formula.outcome_covariates,
        }
        for option in (option for option, is_set in on_weights.items() if is_set):
            raise unused_option(option, "within= compares each unit with itself, with no weights")
        if not options.auto_folds or options.repeats > 1:
            raise unused_option("folds= or repeats=", "within= has no model to cross-fit")
        return Learners(LeastSquares(shared=True))

    def fit(self, split: Split, outcomes: Sequence[Panel]) -> list[Fitted[Panel]]:
        for panel in (panel for panel in outcomes if not panel.shared_times):
            raise FateError(
                f"{self.why_not_pooled}, and {panel.name!r} would be pooled. Use "
                "smooth='subject', or round the times to a schedule."
            )
        return [WithinFit(split, panel) for panel in outcomes]
