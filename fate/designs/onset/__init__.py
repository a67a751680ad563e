"""A treatment that starts during follow-up, and at different visits for different subjects.

Estimand. With G a subject's first treated visit, the effect e visits after the start is

    theta(e) = E[Y(G + e) - Y_untreated(G + e)],

over the starters whose G + e is within the study. Those who start at one visit g are a cohort, and
each cohort counts by its size. A starter must have been seen at G - 1, which is their baseline.

Estimator. The starters' mean, less their mean had they not started. That second mean comes from
those not yet treated, by regressions on covariates and by weights from the hazard of starting,
lambda (`hazards.py`). It is right if either is. The formula chooses one of two ways:

    Given the last outcome (`trials.py`). A trial is emulated at each visit. From g on, a chain of
    regressions (`nuisance/chain.py`) follows those who are still untreated and seen. With delta the
    hazard of leaving, their weights at visit s are

        W = lambda_g / prod_(u = g..s) (1 - lambda_u) (1 - delta_u).

    A second chain, pooled by time since the start, follows the starters through their own drop-out.
    Its outcomes are centred by each visit's untreated mean.

    Under parallel trends (`trends.py`; Callaway and Sant'Anna 2021). One regression of
    `Y_t - Y_(g-1)` on the covariates at g - 1, among those untreated at the later of t and g, with

        W = lambda_g / prod_(u = g..max(t, g)) (1 - lambda_u).

With `death=` (`deaths.py`), a cohort's controls and its hazard of starting are among those who are
alive at g, as its starters are. Deaths count from g + 1 on, in both chains. The share alive and the
total of `Y × alive` are each added up over the cohorts, before one is divided by the other.

Unless `clip=0`, each step's m weights are truncated at √m times their expected mean.

Influence function (`totals.py`). With k starters, a starter's own effect d_i, and a control's
calibrated weights w and HC2 or CR2 residuals r,

    phi_i(e) = n / k × ((d_i - theta(e)) sqrt(k / (k - 1))  -  sum w_i r_i).

A subject may be a control and later a starter, and then has both parts. Centring on a cohort's own
effect would give a cohort of one no variance. The hazards are taken as known, and so are the
untreated means that centre the starters' chain.
"""
