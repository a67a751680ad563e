# The table FFSCB of test_fast_and_fair_matches_ffscb, in test_bands.py. Two of its numbers serve
# again further down that file.
#
# This script has NOT been run. The one that made the table was not kept, and this one was written
# afterwards from the source of ffscb (github.com/lidom/ffscb, R/make_band.R), which could not be
# installed at the time. From the repository's root:
#
#   Rscript tests/inference/fast_and_fair.R

library(ffscb)

t <- seq(0, 1, length.out = 4001)
roughness <- list(flat = 5 + 0 * t, rising = 2 + 18 * t^2, falling = 20 - 18 * t)
cases <- expand.grid(
  alpha = c(0.05, 0.1), df = c(Inf, 20), intervals = c(1, 2, 4), roughness = names(roughness),
  stringsAsFactors = FALSE
)[4:1]

# About an estimate of zero with unit variance, the band's upper limit is the critical value u.
# Above 101 degrees of freedom, make_band_FFSCB_t gives the Gaussian band.
critical_values <- function(case) {
  band <- make_band_FFSCB_t(
    x = 0 * t, diag.cov.x = 1 + 0 * t, tau = roughness[[case$roughness]], df = case$df,
    conf.level = 1 - case$alpha, n_int = case$intervals
  )
  setNames(band[c(1, 2001, 3001, 4001), 2], c("0", "1/2", "3/4", "1"))
}
u <- do.call(rbind, lapply(split(cases, seq_len(nrow(cases))), critical_values))
print(cbind(cases, round(u, 4)))
