# The numbers of test_the_restricted_mean_is_exact_on_any_grid, in test_survival.py.
# From the repository's root:
#
#   Rscript tests/designs/survival/restricted_mean.R

library(survival)

fit <- survfit(Surv(time / 365.25, status == 2) ~ trt, pbc)
print(round(summary(fit, rmean = 10)$table[, c("rmean", "se(rmean)")], 4))
