"""One outcome's fit in a study where subjects die."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fate._arrays import Floats, safe_divide, sum_of
from fate._errors import count
from fate.data.sample.treatment import Contrast
from fate.designs.survivors.chains import Chains
from fate.designs.survivors.means import Arm, ArmMean
from fate.designs.survivors.panel import SurvivorsPanel
from fate.engine.describe import estimator_rows, model_names, sandwich_name
from fate.engine.protocol import Description, Fitted, Nuisances
from fate.formula.guesses import BEYOND_CHANCE
from fate.inference.distribution import skewness
from fate.inference.linear import AsymptoticallyLinear, total
from fate.inference.variance import Noise
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split


class SurvivorsFit(Fitted[SurvivorsPanel]):
    averages_scores = False
    reviews_absent_levels = True
    why_undetermined = "an arm has too few who are seen at that visit and at the one before"
    advice_if_undetermined = (
        "Use fewer covariates, or one outcome at a time: a visit counts only if it has them all."
    )

    def __init__(self, split: Split, outcome: SurvivorsPanel, chains: Chains) -> None:
        super().__init__(split, outcome)
        self._chains = chains

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        """Each subgroup has its own regressions and hazards. The propensity is everybody's."""
        if projection.checksum is None:
            yield [self._contrast(self._chains, contrast)]
            return
        weights, histories = self.split.sample.weights * projection.terms.T, self.outcome.histories
        yield [self._contrast(Chains(self.split, histories, w), contrast) for w in weights]

    def _contrast(self, chains: Chains, contrast: Contrast) -> AsymptoticallyLinear:
        outcome, arm, c = self.outcome, self.split.sample.arm, contrast.coefficients
        means = {a: Arm(a, chains, outcome, self.split.weighting).mean() for a in c}
        estimate = total(means[a].estimate * c[a] for a in c)
        residuals = sum_of(mean.residuals * (arm == a)[:, None] for a, mean in means.items())
        residuals, observed = residuals * outcome.observed, outcome.observed & (residuals != 0)
        noise = Noise(
            residuals,
            skewness(residuals, observed),
            zero_one=outcome.values if outcome.binary else None,
            weights_follow_outcomes=not outcome.complete,
        )
        estimate = self.variance.corrected(estimate, noise, c)
        assert estimate.distribution
        df = np.minimum(estimate.distribution.df, self._df(chains, means, contrast))
        return replace(estimate, distribution=replace(estimate.distribution, df=df))

    def _df(self, chains: Chains, means: dict[int, ArmMean], contrast: Contrast) -> Floats:
        """Bell and McCaffrey's df for each regression, joined by Satterthwaite's rule."""
        c, visits = contrast.coefficients, len(self.outcome.times)
        weights = {a: c[a] * np.asarray(mean.estimate.outcome_weights) for a, mean in means.items()}
        if chains.shared_slopes:
            weights = {0: sum_of(weights.values())}
        variances, dfs = np.zeros((len(weights), visits)), np.ones((len(weights), visits))
        for j, (arm, w) in enumerate(weights.items()):
            steps = chains.steps(arm)
            for visit, step in enumerate(steps[1:]):
                # The dead are in no later regression than the assignment's.
                regression = (step if self.outcome.quantity.of_survivors else steps[0]).regression
                if (of_rows := w[regression.rows, visit, None]).any():
                    variances[j, visit] = np.square(of_rows).sum()
                    dfs[j, visit] = regression.hat.bell_mccaffrey_df(of_rows).item()
        df = safe_divide(variances.sum(axis=0) ** 2, (variances**2 / dfs).sum(axis=0))
        return np.maximum(df, 1)

    def probability_observed(self) -> Floats:
        living = ~self.outcome.histories.deaths.dead
        return safe_divide(self.outcome.histories.seen.mean(axis=1), living.mean(axis=1))

    def nuisances(self) -> Nuisances:
        learners = self.split.learners_used(self.outcome)
        return Nuisances(learners, shared_slopes=self._chains.shared_slopes)

    def describe(self) -> Description:
        outcome, models = self.outcome, model_names(self)
        models["outcome"] = "sequential OLS" + ", shared" * self._chains.shared_slopes
        if "drop-out" in models:
            models["drop-out"] = "pooled logit"
        last = sum_of(outcome.attendance().values()).iloc[-1]
        plain = "difference in means" if self.split.sample.treated else "mean"
        return Description(
            estimator=estimator_rows(self, unadjusted=plain if outcome.complete else "weighted"),
            models=models if self.split.sample.adjusted or not outcome.complete else {},
            counts={"Died": f"{last['dead']:,}", "Left": f"{last['left']:,}"},
            standard_errors=sandwich_name(self),
            mean=outcome.quantity.words,
            effect=outcome.quantity.effect,
            missingness="Among the living, unobserved values are taken as missing at random",
            missing_given=["the last visit's outcomes"],
            takes_death_for_dropout=False,
            has_folds=False,
        )

    def review(self) -> None:
        outcome, notes = self.outcome, self.split.notes
        chains = [self._chains.chain(arm) for arm in range(self.split.sample.arms)]
        if later := outcome.histories.deaths.died_after_leaving.sum():
            notes.add(
                f"{count(later, 'subject')} died after leaving. Survival counts them, and takes "
                "the other leavers to be alive for as long as death= says."
            )
        self._warn_of_later_deaths()
        if truncated := self._chains.truncated.sum():
            notes.add(
                f"A very large weight was truncated for {count(truncated, 'subject')}, so the "
                "estimate leans on the regressions there. clip=0 truncates nothing."
            )
        if not all(step.is_balanced for chain in chains for step in chain[:1]):
            notes.warn(
                "An arm has nobody with some covariate's level, and takes those subjects to be "
                "like the rest. Merge rare levels."
            )
        elif unmatched := [
            s for chain in chains for s, step in enumerate(chain[1:]) if not step.is_balanced
        ]:
            notes.warn(
                f"At {outcome.axis.runs_text(outcome.times, np.array([min(unmatched)]))}, an arm "
                "has nobody seen with some covariate's level, as when a region skips a wave. From "
                "then on, the estimate takes that level's living to be like the rest. To use their "
                "later visits, leave that visit out for everybody."
            )

    def _warn_of_later_deaths(self) -> None:
        """A treatment that kills can leave too few readings just where its effect is largest."""
        outcome, deaths = self.outcome, self.outcome.histories.deaths
        last_offered = outcome.readings.offered[-1]
        later = deaths.died & (outcome.times[-1] < deaths.time) & (deaths.time <= last_offered)
        if later.sum() >= BEYOND_CHANCE:
            self.split.notes.warn(
                f"Too few are seen after {outcome.axis.text(outcome.times[-1])}, so survival() and "
                f"composite() end there too, and miss {count(later.sum(), 'later death')}. For "
                "survival over all the follow-up, make Surv(time, status) the outcome."
            )
