"""The placebo check: the same analysis of the same outcomes, under sham treatments."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from fate._arrays import Floats, Mask
from fate._errors import FateError
from fate._numbers import p_statement
from fate._options import check_integer, check_n_jobs
from fate.checks.assignment import (
    ConditionalPermutation,
    CyclicShift,
)
from fate.checks.shams import Shams, groups_text, has_fitted_model, mechanism_text
from fate.engine.assemble import estimate_effect
from fate.engine.describe import describe
from fate.engine.fit import Fit, refit
from fate.learners.parallel import Runner
from fate.report.tables import Printable, Summary, statements
from fate.results.estimate import Estimate

_ALPHA = 0.05
# Two rules of thumb. The verdict clears the band only if the share rejected is at most the first,
# and its Monte Carlo interval ends by the second.
_NEAR_ALPHA, _TELLING_LIMIT = 0.075, 0.15
_MOST_SHAMS = 1_000_000
_TIE = 1e-6  # statistics this close, relative to their size, differ only by rounding
_FARTHEST = 3  # the plot's axis ends by this multiple of the shams' range, to show their shape
_BATCHES_PER_WORKER = 4  # each batch carries a copy of the fit


class _ShamTest(NamedTuple):
    statistic: float = np.nan
    p_value: float = np.nan
    reason: str = ""  # why it could not be fitted


class Placebo(Printable):
    """The global test, repeated with the treatment drawn again and the outcomes as they are.

    Attributes
    ----------
    pvalue : float
        The randomisation test of no effect on any subject, by `test().statistic`. If every
        assignment was fitted, it is the share with a statistic at least as large as the observed
        one. Otherwise it is `(1 + such shams) / (1 + fitted shams)`.
    rejected : float
        The share of the fitted shams whose 95% band left out zero somewhere.
    """

    def __init__(self, result: Estimate, fit: Fit, shams: int, n_jobs: int) -> None:
        check_integer("shams", shams, 1, _MOST_SHAMS)
        check_n_jobs(n_jobs)
        if fit.plan.learners.outcome.is_given:
            raise FateError(
                "placebo() fits the outcome model again for each sham, and these predictions were "
                "made elsewhere, from the real arms. Pass the model itself as outcome_model=."
            )
        try:
            self._observed = result.test()
        except FateError as error:
            raise FateError(f"placebo() checks the band, and this fit has none. {error}") from None
        self._shams = Shams(fit, shams)
        self._result, self._fit = result, fit
        self._tests = pd.DataFrame(_test_shams(fit, self._shams, n_jobs))
        self._fitted = self._tests[self._tests.reason == ""]
        if self._fitted.empty:
            raise FateError(f"No sham could be fitted. The first: {self._tests.reason[0]}")
        as_large = int((self._fitted.statistic >= self._observed.statistic * (1 - _TIE)).sum())
        if self._shams.enumerated:
            self.pvalue = as_large / len(self._fitted)
        else:
            self.pvalue = (1 + as_large) / (1 + len(self._fitted))
        self._rejections = int((self._fitted.p_value < _ALPHA).sum())
        self.rejected = self._rejections / len(self._fitted)

    def tidy(self) -> pd.DataFrame:
        """Each sham's global test.

        Returns
        -------
        DataFrame
            A row a `sham`: its `statistic` and `p_value`, and whether it `rejected`. One that could
            not be fitted has those missing, and the `reason`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> list(fit.placebo(3).tidy())
        ['sham', 'statistic', 'p_value', 'rejected', 'reason']
        """
        table = self._tests.rename_axis("sham").reset_index()
        rejected = (table.p_value < _ALPHA).astype("boolean").mask(table.reason != "")
        table.insert(3, "rejected", rejected)
        return table

    def summary(self) -> Summary:
        """How the shams were drawn, the share rejected, and a verdict on the band.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.placebo(3).summary().as_text().splitlines()[0].strip()
        'Placebo check'
        """
        shams, fitted = self._shams, len(self._fitted)
        low, high = _clopper_pearson(self._rejections, fitted)
        if shams.enumerated:
            number = f"all {shams.count:,} assignments, the real one among them"
            precision, kind = "no Monte Carlo error", "all assignments"
        else:
            number = f"{shams.count:,}"
            precision, kind = f"95% Monte Carlo interval {low:.1%} to {high:.1%}", "by simulation"
        lines = {"Sham treatment": mechanism_text(self._fit, shams), "Shams": number}
        if unfitted := shams.count - fitted:
            lines["Not fitted"] = f"{unfitted:,}, which both figures below leave out"
        lines |= {
            "Rejected at 5%": f"{self._rejections:,} of {fitted:,}, or {self.rejected:.1%} "
            f"({precision})",
            "Verdict": self._verdict(low, high),
            "Real treatment": f"max |t| = {self._observed.statistic:.2f}; by the band, "
            + p_statement(self._observed.pvalue, 1 / self._fit.plan.draws),
            "Randomisation test": f"p = {self.pvalue:.3g} ({kind})",
        }
        return Summary("Placebo check", [statements(lines)], self._notes())

    def _verdict(self, low: float, high: float) -> str:
        if high < _ALPHA:
            return "Under 5%: the band errs on the wide side for these data."
        if low <= _ALPHA and self.rejected <= _NEAR_ALPHA and high <= _TELLING_LIMIT:
            return "Consistent with 5%: no sign that the band is too narrow."
        if low <= _ALPHA and self._shams.enumerated:
            return "Too few assignments to judge the band. Prefer the randomisation test."
        if low <= _ALPHA:
            return "Too few shams to tell whether the band is too narrow. Raise shams=."
        if self._keeps_cluster_differences or isinstance(self._shams.mechanism, CyclicShift):
            return (
                "Over 5%: the band is too narrow for these data, or the shams keep part of the "
                "real treatment's pattern (see below). Prefer the randomisation test."
            )
        return "Over 5%: the band is too narrow for these data. Prefer the randomisation test."

    @property
    def _keeps_cluster_differences(self) -> bool:
        return self._shams.between_clusters >= 0.005  # it would not print as 0%

    def _notes(self) -> list[str]:
        shams, fit = self._shams, self._fit
        notes = [
            "A sham has no effect, so its 95% band should leave out zero in 5% of shams. A real "
            "effect stays in the outcomes, where it adds to the noise that the shams see."
        ]
        if self._keeps_cluster_differences:
            notes.append(
                f"Of the treatment's variance, {shams.between_clusters:.0%} lies between "
                f"{groups_text(fit)}. Every sham keeps that part, with any real effect of it, "
                "which can move the share rejected either way. The randomisation test allows for "
                "that: it compares only within them."
            )
        if isinstance(shams.mechanism, CyclicShift):
            notes.append(
                "A shift by a few steps, or by a whole cycle such as a week, resembles the real "
                "treatment and keeps part of any real effect. Every shift also keeps any "
                "imbalance over such a cycle, so put the outcome's cycles among the covariates. "
                "The randomisation test takes the treatment to be stationary, and unrelated to "
                "the covariates."
            )
        elif has_fitted_model(fit):
            notes.append(
                "The shams take the treatment's fitted model as true. So they do not check that "
                "model, and the randomisation test is approximate."
            )
        elif isinstance(shams.mechanism, ConditionalPermutation):
            notes.append(
                "The weighted permutations come from a Markov chain, so the randomisation test is "
                "approximate."
            )
        else:
            notes.append(
                "The randomisation test is of no effect on anybody. It is exact if the real "
                "treatment was drawn as the shams were."
            )
        if shams.enumerated and (smallest := self._smallest_pvalue) > _ALPHA:
            notes.append(f"With so few assignments, its p-value cannot be under {smallest:.3g}.")
        if len(reasons := self._tests.reason[self._tests.reason != ""]):
            notes.append(
                f"tidy() says why each unfitted sham was refused. The first: {reasons.iloc[0]}"
            )
        return [*notes, "This checks the band. It says nothing of hidden confounding."]

    @property
    def _smallest_pvalue(self) -> float:
        statistics = self._fitted.statistic
        return float((statistics >= statistics.max() * (1 - _TIE)).mean())

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the shams' statistics beside the observed one.

        The band's critical value is the real fit's, at the time of its largest |t|. Each sham has
        its own, so those that were rejected have another colour.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.placebo(3).plot().get_ylabel()
        'Shams'
        """
        table = self._result.tidy(_ALPHA)
        table = table[table.std_error > 0]
        peak = table.loc[(table.estimate / table.std_error).abs().idxmax()]
        limit_towards_zero = peak.band_low if peak.estimate > 0 else peak.band_high
        return _histogram(
            self._fitted.statistic.to_numpy(),
            self._fitted.p_value.to_numpy() < _ALPHA,
            observed=self._observed.statistic,
            critical=abs(peak.estimate - limit_towards_zero) / peak.std_error,
            ax=ax,
        )


def _test_shams(fit: Fit, shams: Shams, n_jobs: int) -> list[_ShamTest]:
    from joblib import effective_n_jobs

    workers = effective_n_jobs(n_jobs)
    n_batches = shams.count if workers == 1 else min(shams.count, _BATCHES_PER_WORKER * workers)
    batches = [batch.tolist() for batch in np.array_split(np.arange(shams.count), n_batches)]
    jobs = [partial(_test_batch, fit, shams, batch) for batch in batches]
    runner = Runner(n_jobs, fit.plan.progress)
    try:
        by_batch = runner.run(jobs, sizes=[len(batch) for batch in batches])
    finally:
        runner.close()
    return [test for tests in by_batch for test in tests]


def _test_batch(fit: Fit, shams: Shams, numbers: Sequence[int]) -> list[_ShamTest]:
    from joblib import parallel_config

    tests = []
    # A sham's learners stay on its worker.
    with parallel_config("sequential"):
        for number in numbers:
            try:
                sample = fit.sample.with_treatment(shams.treatment(number))
                sham = refit(fit, sample, n_jobs=1, progress=False)
                test = Estimate(describe(sham, estimate_effect(sham))).test()
            except FateError as refusal:
                tests.append(_ShamTest(reason=str(refusal)))
            else:
                tests.append(_ShamTest(test.statistic, test.pvalue))
    return tests


def _clopper_pearson(successes: int, trials: int) -> tuple[float, float]:
    """The exact 95% interval for a binomial probability."""
    failures = trials - successes
    low = betaincinv(successes, failures + 1, 0.025) if successes else 0
    high = betaincinv(successes + 1, failures, 0.975) if failures else 1
    return float(low), float(high)


def _histogram(
    statistics: Floats, rejected: Mask, *, observed: float, critical: float, ax: Any
) -> Any:
    """An infinite statistic, from a time with no variance, goes in the last bin."""
    from matplotlib.ticker import MaxNLocator

    from fate.report import canvas  # loads matplotlib

    (panel,) = canvas.panels_for(ax, 1)
    largest = statistics[np.isfinite(statistics)].max(initial=critical)
    edges = np.linspace(0, largest, 31)
    shown = np.minimum(statistics, largest)
    for kind, members, base, colour in (
        ("not rejected", ~rejected, 0, canvas.series_style(0).colour),
        (
            "rejected",
            rejected,
            np.histogram(shown[~rejected], edges)[0],
            canvas.series_style(1).colour,
        ),
    ):
        heights, label = np.histogram(shown[members], edges)[0], f"{members.sum():,} {kind}"
        panel.bar(
            edges[:-1], heights, edges[1], base, align="edge", color=colour, alpha=0.6, label=label
        )
    # The lines stop at the highest bar, and so below the legend.
    upright = partial(panel.vlines, ymin=0, ymax=np.histogram(shown, edges)[0].max())
    canvas.reference_line(upright, critical, label=f"The band's critical value: {critical:.2f}")
    label = f"Real treatment: {observed:.2f}"
    if observed <= _FARTHEST * largest:
        upright(observed, color=canvas.series_style(2).colour, linewidth=2, label=label)
    else:
        label += ", off the scale"
        panel.plot(
            1.2 * largest, 0, ">", color=canvas.series_style(2).colour, clip_on=False, label=label
        )
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="Largest |t|", ylabel="Shams")
    return canvas.finish([panel])
