"""The design of `within=`."""

from __future__ import annotations

from collections.abc import Sequence

from fate._errors import FateError
from fate._options import Options, is_word, unused_option
from fate.data.curves.outcome import Outcome
from fate.data.curves.panel import Panel
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, Sample
from fate.designs.within.fitted import WithinFit
from fate.designs.within.result import WithinResult
from fate.engine.protocol import Design
from fate.learners.ols import LeastSquares
from fate.learners.resolve import Learners
from fate.nuisance.split import Split


class WithinDesign(Design[Panel]):
    result = WithinResult
    why_not_pooled = "within= takes each time on its own"

    def claim(self, call: Call, sample: Sample | None, outcome: Outcome | None) -> bool:
        return call.options.within is not None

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

    def fit(self, split: Split, outcomes: Sequence[Panel]) -> list[WithinFit]:
        for panel in (panel for panel in outcomes if not panel.shared_times):
            raise FateError(
                f"{self.why_not_pooled}, and {panel.name!r} would be pooled. Use "
                "smooth='subject', or round the times to a schedule."
            )
        return [WithinFit(split, panel) for panel in outcomes]
