# The numbers of test_competing_risks.py. From the repository's root:
#
#   Rscript tests/designs/survival/competing_risks.R

library(survival)
library(prodlim)
suppressPackageStartupMessages(library(riskRegression))

data <- transform(mgus2, status = ifelse(pstat == 1, 1, 2 * death))
fit <- survfit(Surv(ptime, factor(status)) ~ sex, data)
at_times <- summary(fit, times = c(120, 240))
print(round(cbind(risk = at_times$pstate[, 2], se = at_times$std.err[, 2]), 5))
print(summary(fit, rmean = 240)$table)

adjusted <- ate(
  CSC(Hist(ptime, status) ~ strata(sex) + age, data),
  treatment = glm(sex ~ age, binomial, data),
  censor = coxph(Surv(ptime, status == 0) ~ strata(sex) + age, data, x = TRUE),
  data = data, times = c(120, 240), cause = 1, estimator = "AIPTW", verbose = FALSE
)
print(round(cbind(adjusted$diffRisk$estimate, adjusted$diffRisk$se), 5))

print(quantile(survfit(Surv(rfstime, status) ~ hormon, gbsg, conf.type = "logit"), c(0.25, 0.5)))
