# Prints an estimate and its standard error for neighbours.py. Arguments: the package, a CSV file.

arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], stringsAsFactors = TRUE)

if (arguments[1] == "mmrm") {
  data <- transform(data, id = factor(id), treatment = relevel(treatment, "TAU"))
  fit <- mmrm::mmrm(bdi ~ 0 + visit + visit:(treatment + bdi.pre) + us(visit | id), data)
  cat(coef(summary(fit))["visitbdi.8m:treatmentBtheB", 1:2])
} else if (arguments[1] == "did") {
  fit <- did::att_gt("l_homicide", "year", "sid", "first",
    data = data, control_group = "notyettreated", base_period = "universal", bstrap = FALSE
  )
  by_time <- did::aggte(fit, "dynamic", bstrap = FALSE, cband = FALSE)
  cat(by_time$att.egt[by_time$egt == 2], by_time$se.egt[by_time$egt == 2])
} else {
  library(survival)
  suppressPackageStartupMessages(library(riskRegression))
  data$hormon <- factor(data$hormon)
  fit <- ate(
    coxph(Surv(rfstime, status) ~ strata(hormon) + age + nodes, data, x = TRUE),
    treatment = glm(hormon ~ age + nodes, binomial, data),
    censor = coxph(Surv(rfstime, status == 0) ~ strata(hormon) + age + nodes, data, x = TRUE),
    data = data, times = 1826, estimator = "AIPTW", verbose = FALSE
  )
  cat(-fit$diffRisk$estimate, fit$diffRisk$se) # survival is one less the risk
}
