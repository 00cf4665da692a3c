# A peer of calibration.py: Rscript survreg_limits.R FILE
# For each numbered sample in the file, prints survreg's Wald limits for a Weibull's shape, scale and B10 life.
suppressMessages(library(survival))
rows <- read.table(commandArgs(trailingOnly = TRUE)[1], col.names = c("sample", "time", "event"))
reach <- qnorm(c(0.025, 0.975))
for (own in split(rows, rows$sample)) {
  fit <- suppressWarnings(survreg(Surv(time, event) ~ 1, own))
  life <- predict(fit, own[1, ], type = "uquantile", p = 0.1, se.fit = TRUE)
  errors <- sqrt(diag(vcov(fit)))
  cat(exp(c(reach * errors[2] - log(fit$scale), coef(fit) + reach * errors[1], life$fit + reach * life$se.fit)), "\n")
}
