# Prints the median seconds of riskRegression's doubly robust risks at three times, for speed.py.
# As fate's do, they include fitting the three models. Its errors take those models as known.

library(survival)
suppressPackageStartupMessages(library(riskRegression))

women <- transform(rotterdam, hormon = factor(hormon), log_pgr = log1p(pgr), log_er = log1p(er))
covariates <- "age + meno + size + grade + nodes + log_pgr + log_er + chemo"

analyse <- function() {
  cox <- function(left) {
    formula <- as.formula(paste(left, "~ strata(hormon) +", covariates))
    do.call(coxph, list(formula, quote(women), x = TRUE))
  }
  propensity <- do.call(glm, list(as.formula(paste("hormon ~", covariates)), binomial, quote(women)))
  ate(
    cox("Surv(dtime, death)"), treatment = propensity, censor = cox("Surv(dtime, death == 0)"),
    data = women, times = c(730, 1826, 3652), estimator = "AIPTW", known.nuisance = TRUE,
    verbose = FALSE
  )
}

cat(median(replicate(4, system.time(analyse())[["elapsed"]])[-1]))
