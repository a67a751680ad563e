# The numbers of test_the_outcome_model_alone_is_rs_mmrm, in test_longitudinal.py.
# From the repository's root:
#
#   python -c "from tests.designs.longitudinal.test_longitudinal import missed_and_left as made
#   data, curves = made(80); print(data.join(curves.set_axis(list('1234'), axis=1)).to_csv())" |
#     Rscript tests/designs/longitudinal/mmrm.R

library(nlme)

wide <- read.csv(file("stdin"), check.names = FALSE)[-1]
long <- reshape(wide, direction = "long", varying = as.character(1:4), v.names = "Y")
long <- transform(long[!is.na(long$Y), ], v = factor(time))

fit <- gls(
  Y ~ 0 + v + v:A + v:x + v:z, long[order(long$id, long$time), ],
  correlation = corSymm(form = ~ time | id), weights = varIdent(form = ~ 1 | v), method = "REML"
)
print(summary(fit)$tTable[paste0("v", 1:4, ":A"), c("Value", "Std.Error")])
