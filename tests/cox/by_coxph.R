# Writes by_coxph.json from patients.csv, which is simulated: Rscript by_coxph.R, in this folder.
library(survival)
rows <- read.csv("patients.csv")
switched <- rows$switch > rows$entry & rows$switch < rows$time
stays <- rbind(
  transform(rows, time = ifelse(switched, switch, time), event = event * !switched, on = 1 * (switch <= entry)),
  transform(rows, entry = switch, on = 1)[switched, ]
)
fits <- list(
  ties = coxph(Surv(time, event) ~ x + g, rows),
  strata = coxph(Surv(time, event) ~ x + g + strata(s) + offset(o), rows),
  entry = coxph(Surv(entry, time, event) ~ x + g + strata(s), rows),
  crossed = coxph(Surv(time, event) ~ x:strata(s) + g * strata(centre < 7), rows),
  changing = coxph(Surv(entry, time, event) ~ x + on, stays),
  counts = coxph(Surv(time, event) ~ x + g, rows[rep(seq_len(nrow(rows)), rows$n), ]),
  clusters = coxph(Surv(entry, time, event) ~ x + g, rows, cluster = centre),
  units = coxph(Surv(entry, time, event) ~ x + on, stays, cluster = id),
  sampling = coxph(Surv(time, event) ~ x + g, rows, weights = w)
)
new <- data.frame(x = c(40, 62), g = c("b", "c"), s = c("west", "north"), o = c(0.2, -0.1), on = 0:1)
numbers <- function(x) sprintf("[%s]", paste(sprintf("%.12g", x), collapse = ", "))
described <- function(name) {
  fit <- update(fits[[name]], eps = 1e-11)
  found <- list(params = coef(fit), se = sqrt(diag(vcov(fit))), loglik = fit$loglik[2])
  if (name != "crossed") {
    curves <- survfit(fit, new, ctype = 1, stype = 2, se.fit = FALSE)
    found$survival <- sapply(1:2, function(i) summary(curves[i], times = c(2, 7.5, 15), extend = TRUE)$surv)
  }
  if (is.null(fit$naive.var)) found$zph <- cox.zph(fit, "log")$table[, "chisq"]
  sprintf(' "%s": {\n%s\n }', name, paste(sprintf('  "%s": %s', names(found), sapply(found, numbers)), collapse = ",\n"))
}
cat(sprintf("{\n%s\n}\n", paste(sapply(names(fits), described), collapse = ",\n")), file = "by_coxph.json")
