# Usage: Rscript survreg.R FILE REPLICATES
# Fits a Weibull, then refits REPLICATES simulated data sets on every core, or with 0 times a second fit.
# Prints the shape, the log-likelihood, the seconds taken and the standard deviation of the replicates' shapes.
suppressMessages(library(survival))
words <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(words[1])
replicates <- as.integer(words[2])
fit <- survreg(Surv(time, event) ~ 1, rows)
one <- function(r) {
  life <- rweibull(nrow(rows), 1 / fit$scale, exp(coef(fit)))
  1 / survreg(Surv(pmin(life, max(rows$time)), life <= max(rows$time)) ~ 1)$scale
}
shapes <- c(0, 0)
seconds <- system.time(
  if (replicates > 0) shapes <- unlist(parallel::mclapply(seq_len(replicates), one, mc.cores = parallel::detectCores()))
  else if (replicates == 0) survreg(Surv(time, event) ~ 1, rows)
)[["elapsed"]]
cat(sprintf("%.10g", c(1 / fit$scale, fit$loglik[1], seconds, sd(shapes))), "\n")
