# The numbers in test_the_mmrm_has_club_sandwichs_cr2_errors. The trial is simulated.
library(nlme)
library(clubSandwich)

wide <- read.csv("small_trial.csv")
long <- na.omit(reshape(wide, c("y1", "y2", "y3"), "y", direction = "long"))
long <- transform(long[order(long$id, long$time), ], visit = factor(time))
fit <- gls(y ~ 0 + visit + visit:A + visit:x, long,
           corSymm(form = ~ time | id), varIdent(form = ~ 1 | visit))
print(packageVersion("clubSandwich"))
for (type in c("CR2", "CR0")) print(as.data.frame(coef_test(fit, type, cluster = long$id))[4:6, ])
