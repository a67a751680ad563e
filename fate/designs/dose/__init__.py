"""A continuous treatment whose effect adds to the covariates'.

Estimand. theta in the partially linear model `Y(t) = d' theta(t) + f(X, t) + noise`, where d is the
dose, or the columns of its natural spline. If a linear dose's slope b(X, t) varies and m below is
right, theta is the variance-weighted slope `E[Var(d | X) b(X, t)] / E[Var(d | X)]`.

Estimator (`regression.py`). With the dose's residual `v = d - m(X)`, theta solves

    sum_i v_i (Y_i(t) - d_i' theta(t) - f(X_i, t)) = 0.

For least squares, that is one regression of Y on d and X, with v as d's instrument. It is right if
m or f is (Robins, Mark and Newey 1992). With other learners, it is the regression of `Y - E[Y | X]`
on v (Robinson 1988), and both must be close to right. Subgroups and projections multiply d and v by
their terms.

Influence function. With regressors x, instruments z and residuals e, a contrast `l'beta` has

    phi_i(t) = l' mean(z x')⁻¹ (z_i e_i(t) + mean(e(t) dz/db)' psi_i),

where psi is the influence of the coefficients b of a linear m. That term is zero if f has all of
m's covariates. `inference/variance.py` then applies HC2 or CR2 to e.
"""
