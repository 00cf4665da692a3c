# The peers of states.py: Rscript states.R JOB FILE [CLOCK COUNT]. It prints the seconds, and values to compare.
words <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(words[2])
if (words[1] == "panel") {
  suppressMessages(library(msm))
  allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
  took <- system.time(fit <- suppressWarnings(msm(
    state ~ years, subject = id, data = rows, qmatrix = allowed, gen.inits = TRUE, deathexact = 4, covariates = ~sex,
    control = list(fnscale = 4000, maxit = 10000)
  )))
  cat(took[3], format(-fit$minus2loglik / 2, digits = 12), "\n")
} else {
  suppressMessages(library(flexsurv))
  moves <- rbind(c(NA, 1, 2), c(NA, NA, 3), NA)
  rows$move <- moves[cbind(rows$from, rows$to)]
  resets <- words[3] == "reset"
  terms <- if (resets) Surv(stop - start, status) ~ 1 else Surv(start, stop, status) ~ 1
  units <- split(seq_len(nrow(rows)), rows$id)
  one <- function(own) {
    fits <- lapply(1:3, function(k) flexsurvreg(terms, data = own[own$move == k, ], dist = "weibull", hessian = TRUE))
    if (resets) return(pmatrix.simfs(fits, moves, t = 5)[1, 2])
    pmatrix.fs(fits, moves, t = 5)[1, 2]
  }
  refit <- function(r) one(rows[unlist(sample(units, replace = TRUE)), ])
  estimate <- one(rows)
  took <- system.time(found <- unlist(parallel::mclapply(seq_len(as.integer(words[4])), refit, mc.cores = parallel::detectCores())))
  cat(took[3], estimate, sd(found), "\n")
}
