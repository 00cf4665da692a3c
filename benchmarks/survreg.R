# A contestant of race.py: Rscript survreg.R JOB FILE COUNT
# Fits a Weibull, or refits COUNT simulated or resampled data sets on every core. Further columns are covariates.
suppressMessages(library(survival))
words <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(words[2])
terms <- reformulate(c("1", names(rows)[-(1:2)]), quote(Surv(time, event)))
fit <- survreg(terms, rows)
stop <- ifelse(rows$event == 1, max(rows$time), rows$time)
one <- function(r) {
  if (words[1] == "cases") return(1 / survreg(terms, rows[sample.int(nrow(rows), replace = TRUE), ])$scale)
  life <- rweibull(nrow(rows), 1 / fit$scale, exp(fit$linear.predictors))
  if (words[1] == "bootstrap") return(1 / survreg(Surv(pmin(life, stop), life <= stop) ~ 1)$scale)
  1 / survreg(Surv(pmin(life, stop), life <= stop) ~ hormon + age + nodes, rows)$scale
}
if (words[1] == "fit") {
  work <- function() survreg(Surv(time, event) ~ 1, rows)
  spread <- ""
} else {
  work <- function() unlist(parallel::mclapply(seq_len(as.integer(words[3])), one, mc.cores = parallel::detectCores()))
  spread <- sprintf(', "spread": %.10g', sd(work()))
}
cat(sprintf('{"first": %.10g, "loglik": %.14g%s}\n', 1 / fit$scale, fit$loglik[2], spread))
turns <- file("stdin", "r")
while (length(readLines(turns, 1))) {
  began <- Sys.time()
  work()
  cat(sprintf("%.6f\n", as.numeric(Sys.time() - began, units = "secs")))
}
