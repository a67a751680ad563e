# The numbers of test_a_stratified_design_matches_rs_survey_package, in test_dependence.py.
# From the repository's root:
#
#   python -c "from tests.studies import study; print(study(600)[0].to_csv(index=False))" |
#     Rscript tests/inference/stratified_design.R

suppressPackageStartupMessages(library(survey))

data <- read.csv(file("stdin"))
row <- seq_len(nrow(data)) - 1
data <- transform(data, stratum = row %/% 50, psu = row %/% 25 %% 2, w = 1 + row %% 7)
data <- transform(data, y = x + A * z + psu * stratum / 9)
design <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data)

average <- svymean(~y, design)
regression <- svyglm(y ~ A, design)
print(rbind(
  "y ~ 1" = c(estimate = coef(average)[["y"]], se = SE(average)[[1]]),
  "y ~ A" = c(coef(regression)[["A"]], SE(regression)[["A"]])
))
