"""Each block under several conditions: pairs, crossovers, repeated trials and matched sets.

A block is what `within=` names: a person, a pair or a litter. Users see it called a unit.

Estimand. With `Y_b^a` the mean curve of block b's recordings under arm a, a contrast is

    beta(t) = sum_a c_a E[Y_b^a(t)],

in which every block counts once. With covariates or a dose it is the coefficient in the model
`Y_i(t) = level_b(t) + r_i' beta(t) + x_i' gamma(t) + noise`, where r codes the treatment.

Estimator (`strata.py`). At each time, two least squares fits: the error strata of a split-plot
analysis of variance (Yates 1935), which R writes `Error(block)`.

    Within blocks     Y_i - mean_b(Y)  on  r_i - mean_b(r)  and  x_i - mean_b(x)
    Between blocks    level_b  on  the part of r that no block varies in, and mean_b(x)

A recording's weight is one over the size of its block-by-arm cell, and mean_b has those weights.
Demeaning absorbs the blocks' levels, so none needs a column. `level_b` is mean_b(Y) less the effect
of the arms that the block had. The second fit gives the arms' means, and compares a treatment that
is constant within blocks. Subgroups and projections multiply r by their terms.

Influence function. Each fit is linear in the outcomes, with weights w, and has residuals e:

    phi_b(t) = n × (sum_(i in b) w_i e_i(t)  +  w_b e_b(t)),

from the first fit and the second. The first's weights include the effect of its error on the
levels. `inference/variance.py` then applies CR2 by block, which is the same with the levels
absorbed as with a column for each (Pustejovsky and Tipton 2018). Complete pairs give the paired t
test.
"""
