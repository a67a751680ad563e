"""A treatment that is given once, in a study where subjects die.

Estimand. With D(t) for being alive at visit t, each arm a has

    S_a(t) = P(D^a(t) = 1)    and    M_a(t) = E[Y^a(t) D^a(t)]

in the target population. The fit compares the survivors' means `M / S` (Kurland and Heagerty
2005). `survival()` compares S, and `composite(value)` compares `M + value (1 - S)`.

Estimator. Each arm has a chain of regressions and weights (`nuisance/chain.py`). Its first step
takes the arm to the target population, by the covariates and `W = h(pi) / pi`. Each later one takes
those who are seen at a visit to all who are alive at it, by the last visit's outcomes too, and

    W_s = W_(s-1) / (1 - delta_s),

where delta is the hazard of leaving among the living. A product with D is not linear in the state,
so the regressions are never exactly right, and the estimate leans on pi and delta.

The chain takes a leaver's fate as unknown. But if deaths are recorded after leaving too, S comes
from the first step alone, with every subject's own status, and the composite is `value + S (M / S -
value)` with the chain's survivors' mean. In real studies, those who miss a visit are often dying.

Influence function (`means.py`). By the delta method, each quantity is the mean of `D (b Y + c)`
for some b(t) and c(t). With the target population's weights g, and that mean's predictions Q and
residuals r,

    phi_i(t) = n / sum g × (g_i (Q_i - the estimate) + sum_s w_is r_is),

with a correction for leverage, and the propensity's nuisance correction. delta is taken as known.
"""
