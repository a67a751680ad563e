"""How high each curve's peak is, or how low its trough, and when."""

import pandas as pd

from fate._errors import FateError
from fate.estimates.joint import JointEstimates
from fate.inference.highest import ComparisonsWithBest

_COLUMNS = ["time", "time_low", "time_high", "estimate", "conf_low", "conf_high"]


def extremes(joint: JointEstimates, alpha: float, sign: int) -> pd.DataFrame:
    """Peaks for `sign` 1, and troughs for -1. The band holds the curve, and so its extremes."""
    if any(curve.axis.dimensions != 1 or len(curve.times) < 2 for curve in joint.curves):
        raise FateError(
            "peak() and trough() are for a curve over time, and not a surface or a single value."
        )
    band, rows = joint.band(alpha, "sup-t"), []
    for curve, at in zip(joint.curves, joint.slices, strict=True):
        process = (joint if len(joint.curves) == 1 else joint.derived([curve])).process
        best = int((sign * curve.values).argmax())
        ends = ComparisonsWithBest(sign * curve.values, process, alpha).first_and_last()
        limits = sign * (sign * band[at]).max(axis=0)
        rows.append(
            [*curve.key.values(), *curve.labels[[best, *ends]], curve.values[best], *limits]
        )
    return pd.DataFrame(rows, columns=[*joint.curves[0].key, *_COLUMNS])
