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

Gaps (`sequential.py`). Under `dropout="history"`, each time j in turn is regressed by least squares
on h_j: the dose's columns, the covariates and the earlier outcomes, as filled so far. That is among
those observed (R_j = 1), and gives coefficients g_j and residuals r_j. The others get `h_j' g_j`,
and the estimator above takes the filled curves. If nobody comes back and there is one list of
covariates, this is the MMRM's maximum likelihood. The influence function gains

    sum_(j <= t) a_ij(t) r_ij,    a_ij(t) = R_ij h_ij' mean(R_j h_j h_j')⁻¹ d l'beta(t) / d g_j,

where the derivative is through all later steps. Each r_j gets its own regression's HC2 or CR2.
"""
