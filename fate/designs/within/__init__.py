"""Each unit under several conditions: pairs, crossovers, repeated trials and matched sets.

Estimand. With `Y_u^a` the mean curve of unit u's recordings under arm a, a contrast is

    beta(t) = sum_a c_a E[Y_u^a(t)],

in which every unit counts once. With covariates or a dose it is the coefficient in the linear model
`Y_i(t) = level_u(t) + r_i' b(t) + x_i' g(t) + noise`, where r holds the treatment's regressors.

Estimator (`strata.py`). At each time, two least squares fits: the error strata of a split-plot
analysis of variance (Yates 1935), which R writes `Error(unit)`.

    Within units     Y_i - mean_u(Y)  on  r_i - mean_u(r)  and  x_i - mean_u(x)
    Between units    level_u  on  the part of r that no unit varies in, and mean_u(x)

A recording's weight is one over the size of its unit-by-arm cell, and mean_u has those weights.
Demeaning absorbs the units' levels, so none needs a column. `level_u` is mean_u(Y) less the effect
of the arms that the unit had. The second fit gives the arms' means, and compares a treatment that
is constant within units. Subgroups and projections multiply r by their terms.

Influence function. Each fit is linear in the outcomes, with weights w, and has residuals e:

    phi_u(t) = n × (sum_(i in u) w_i e_i(t)  +  w_u e_u(t)),

from the first fit and the second. The first's weights include the effect of its error on the
levels. `inference/variance.py` then applies CR2 by unit, which is the same with the levels absorbed
as with a column for each (Pustejovsky and Tipton 2018). Complete pairs give the paired t test.
"""
