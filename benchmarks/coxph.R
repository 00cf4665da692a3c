# A contestant of cox.py: Rscript coxph.R JOB FILE COUNT
# Fits a Cox model on every column after `time` and `event`, or refits COUNT resampled data sets: in a loop, or "forked" on every core.
suppressMessages(library(survival))
words <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(words[2])
response <- if ("entry" %in% names(rows)) quote(Surv(entry, time, event)) else quote(Surv(time, event))
terms <- reformulate(setdiff(names(rows), c("time", "event", "entry")), response)
# Without timefix, coxph does not merge times that differ in their eighth digit.
fitted <- function(rows) coxph(terms, rows, control = coxph.control(timefix = FALSE))
fit <- fitted(rows)
one <- function(r) coef(fitted(rows[sample.int(nrow(rows), replace = TRUE), ]))[1]
work <- function() fitted(rows)
spread <- ""
if (words[1] != "fit") {
  cores <- if (words[1] == "forked") parallel::detectCores() else 1
  work <- function() unlist(parallel::mclapply(seq_len(as.integer(words[3])), one, mc.cores = cores))
  spread <- sprintf(', "spread": %.10g', sd(work()))
}
cat(sprintf('{"first": %.10g, "loglik": %.14g%s}\n', coef(fit)[1], fit$loglik[2], spread))
turns <- file("stdin", "r")
while (length(readLines(turns, 1))) {
  began <- Sys.time()
  work()
  cat(sprintf("%.6f\n", as.numeric(Sys.time() - began, units = "secs")))
}
