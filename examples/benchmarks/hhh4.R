# Times hhh4 on the flu panel: Rscript hhh4.R FOLDER. Prints seconds and log-likelihood, or "absent".
if (!suppressMessages(require(surveillance, quietly = TRUE))) {
  cat("absent")
  quit()
}
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) {
  read.csv(file.path(folder, paste0("fluBYBW_", name, ".csv")), row.names = 1, check.names = FALSE)
}
cases <- as.matrix(read("counts"))
shares <- matrix(read("population")$fraction, nrow(cases), ncol(cases), byrow = TRUE)
series <- sts(cases, neighbourhood = as.matrix(read("order")), population = shares)
control <- list(
  end = list(f = addSeason2formula(~ I((t - 208) / 100), S = 3), offset = shares),
  ar = list(f = addSeason2formula(~1)),
  ne = list(f = addSeason2formula(~ log(pop)), weights = W_powerlaw(max(neighbourhood(series)))),
  family = "NegBin1",
  data = list(t = seq_len(nrow(cases)) - 1, pop = shares)
)
times <- c()
for (run in 1:4) {
  times <- c(times, system.time(fit <- hhh4(series, control))[["elapsed"]])
}
cat(median(times[-1]), format(as.numeric(logLik(fit)), digits = 15))
