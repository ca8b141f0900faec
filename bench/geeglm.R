# Fits a formula to a CSV file with geeglm, many times. Prints the median time of a fit, the
# estimates and their standard errors.
suppressMessages(library(geepack))
given <- commandArgs(TRUE)
data <- read.csv(given[1])
control <- geese.control(epsilon = 1e-8, maxit = 100)
seconds <- c()
for (i in 0:as.integer(given[3])) {
  begun <- Sys.time()
  fit <- geeglm(as.formula(given[2]), binomial, data, id = id, corstr = "exchangeable",
    control = control)
  seconds[i] <- as.numeric(Sys.time() - begun, units = "secs")
}
table <- coef(summary(fit))
cat(sprintf("%.17g", c(median(seconds), table[, 1], table[, 2])), "\n")
