# The reference for test_the_risk_at_five_years_is_riskregressions, in test_survival.py.
# From the repository's root:
#
#   Rscript tests/designs/survival/risk_at_five_years.R
#
# These are fate's models: Cox models of the event and of censoring, with a baseline for each arm
# and shared slopes. With riskRegression 2022.11.28 they give 0.5783, 0.3960, -0.1822 and 0.0463.
# The test holds 0.5770, 0.3981, -0.1789 and 0.0495, from a call that was not kept. The two sets
# differ by 0.0033 at most, where the test allows 0.012.

library(survival)
suppressPackageStartupMessages(library(riskRegression))

data <- transform(gbsg, hormon = factor(hormon), log_pgr = log1p(pgr))
event <- coxph(
  Surv(rfstime, status) ~ strata(hormon) + age + meno + size + nodes + log_pgr, data,
  x = TRUE
)
censoring <- coxph(
  Surv(rfstime, status == 0) ~ strata(hormon) + age + meno + size + nodes + log_pgr, data,
  x = TRUE
)
propensity <- glm(hormon ~ age + meno + size + nodes + log_pgr, binomial, data)

fit <- ate(
  event, treatment = propensity, censor = censoring, data = data, times = 5 * 365.25,
  estimator = "AIPTW", verbose = FALSE
)
risks <- fit$meanRisk$estimate
print(round(c(risk = risks, difference = fit$diffRisk$estimate, se = fit$diffRisk$se), 4))
