"""The natural cubic spline basis."""

import numpy as np
from scipy.interpolate import CubicSpline

from fate._arrays import Floats


def natural_spline_basis(knots: Floats) -> CubicSpline:
    """The cardinal natural cubic splines on K increasing knots, without the first.

    Cardinal spline j is 1 at knot j and 0 at the other knots. The K of them sum to one, so the
    first is left out, and the other K - 1 span the natural splines together with an intercept.
    Called on n values, the result gives an n × (K - 1) array. Beyond the outer knots it continues
    the outer cubics, and is not linear.
    """
    return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
