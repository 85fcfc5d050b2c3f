# Times one R peer: Rscript peers.R TASK DATA.csv. Prints seconds and log-likelihood, or "absent".
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[2])
package <- switch(args[1], hhh4 = "surveillance", zeroinfl = "pscl", "tscount")
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) {
  cat("absent")
  quit()
}
tsglm11 <- function() tsglm(data$y, list(past_obs = 1, past_mean = 1))
if (args[1] %in% c("se", "predict")) fitted <- tsglm11()
if (args[1] == "hhh4") series <- sts(data$y)
work <- switch(args[1],
  tsglm = tsglm11,
  se = function() { se(fitted, B = 100); fitted },
  predict = function() { predict(fitted, n.ahead = 12); fitted },
  hhh4 = function() hhh4(series, list(ar = list(f = ~1), end = list(f = ~1), family = "NegBin1")),
  zeroinfl = function() zeroinfl(y ~ ., data = data, dist = "negbin")
)
times <- c()
while (length(times) < 2 || sum(times) < 2) {
  start <- Sys.time()
  result <- work()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
cat(median(times[-1]), format(as.numeric(logLik(result)), digits = 15))
