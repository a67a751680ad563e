"""Whether the gaps in a schedule of visits may depend on the subject's earlier outcomes."""

import numpy as np

from fate._errors import FateError
from fate._options import Dropout
from fate.data.curves.panel import Panel
from fate.data.curves.schedule import MOST_WAVES, SHORT_SCHEDULE
from fate.data.sample.sample import Sample

_HISTORY_Z = (
    3  # a rule of thumb: a z statistic beyond this shows that earlier values predict the gaps
)


def is_schedule(panel: Panel) -> bool:
    """Whether the values are unsmoothed and at a few shared times, and some curve has gaps."""
    is_plain = panel.axis.dimensions == 1 and not panel.smoothing.method
    return is_plain and 1 < panel.observed.shape[1] <= MOST_WAVES


def uses_history(dropout: Dropout, sample: Sample, panel: Panel, *, can_pool: bool) -> bool:
    """What `dropout=` means for this outcome.

    A long schedule is slow to model as a whole, so there `"auto"` wants a reason: that most missing
    values follow their subject's last visit, or that earlier values predict the gaps.
    `can_pool` is whether the design takes smooth="pooled", which a refusal may then advise.
    """
    if dropout == "history":
        _check_has_history(panel, can_pool=can_pool)
    if not is_schedule(panel) or dropout != "auto":
        return is_schedule(panel) and dropout == "history"
    seen = panel.observed[panel.observed.any(axis=1)]
    mostly_left = bool(2 * seen[:, ::-1].argmax(axis=1).sum() > (~seen).sum())
    return seen.shape[1] <= SHORT_SCHEDULE or mostly_left or _history_predicts_gaps(sample, panel)


def _check_has_history(panel: Panel, *, can_pool: bool) -> None:
    advice = "Use " + ("smooth='pooled', or " if can_pool else "") + "dropout='baseline'."
    if panel.smoothing.method:
        raise FateError(
            f"{panel.name!r} has smooth={panel.smoothing.method!r}, which leaks later values into "
            f"the history that dropout='history' needs. {advice}"
        )
    if (times := panel.observed.shape[1]) > 1 and not is_schedule(panel):
        raise FateError(
            f"dropout='history' takes a schedule of at most {MOST_WAVES} visits, and "
            f"{panel.name!r} has {times:,} times. {advice}"
        )


def ignored_history(sample: Sample, panel: Panel) -> str | None:
    """A clause for a fit that ignores earlier outcomes, if those predict the gaps."""
    if is_schedule(panel) and _history_predicts_gaps(sample, panel):
        return f"{panel.name}: earlier values clearly predict who misses a visit"
    return None


def _history_predicts_gaps(sample: Sample, panel: Panel) -> bool:
    """Whether those who miss the next visit differ at this one, given covariates and treatment.

    It is a score test, with one term for each subject or cluster.
    """
    covariates = np.column_stack(
        [sample.propensity_covariates.basis, sample.subjects.treatment.regressors]
    )
    score = np.zeros(sample.n)
    for wave in range(panel.observed.shape[1] - 1):
        rows = np.flatnonzero(panel.observed[:, wave])
        pair = np.column_stack([panel.values[rows, wave], ~panel.observed[rows, wave + 1]])
        if pair[:, 1].any() and np.ptp(pair[:, 0]) > 0:
            sd = pair[:, 0].std()
            pair -= covariates[rows] @ np.linalg.lstsq(covariates[rows], pair, rcond=1e-10)[0]
            if pair[:, 0].std() > 1e-8 * sd:
                score[rows] += pair[:, 0] * pair[:, 1] / pair[:, 0].std()
    standard_error = np.linalg.norm(np.bincount(sample.subjects.cluster, score))
    return bool(abs(score.sum()) > _HISTORY_Z * standard_error)
