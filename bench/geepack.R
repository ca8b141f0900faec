# Fits the problems in a folder with geese.fit. Each has a line in problems.csv, and its
# columns (id, wave, y, x...) and any pair design in binary files.
suppressMessages(library(geepack))
folder <- commandArgs(TRUE)[1]
limit <- as.numeric(commandArgs(TRUE)[2])
problems <- read.csv(file.path(folder, "problems.csv"))
load <- function(name, columns) {
  path <- file.path(folder, name)
  if (columns > 0) matrix(readBin(path, "double", file.size(path) / 8), ncol = columns, byrow = TRUE)
}
fit <- function(spec) {
  data <- load(paste0(spec$name, ".rows"), spec$p + 3)
  zcor <- load(paste0(spec$name, ".pairs"), spec$q)
  x <- data[, -(1:3), drop = FALSE]
  colnames(x) <- paste0("x", seq_len(ncol(x)))
  family <- do.call(spec$family, list(link = spec$link))
  control <- geese.control(epsilon = 1e-8, maxit = 100,
    jack = spec$jackknife, j1s = spec$jackknife, fij = spec$jackknife)
  begun <- Sys.time()
  g <- suppressWarnings(geese.fit(x, data[, 3], as.integer(data[, 1]), waves = if (is.null(zcor)) data[, 2], zcor = zcor,
    family = family, corstr = spec$corr, cor.link = spec$corr_link, control = control))
  seconds <- as.numeric(Sys.time() - begun, units = "secs")
  variance <- if (spec$jackknife) g$vbeta.fij else g$vbeta
  c(seconds, g$error, g$beta, suppressWarnings(sqrt(diag(variance))), g$gamma, g$alpha)
}
limited <- function(spec) {  # geese.fit can loop for ever in C, where R cannot interrupt it
  job <- parallel::mcparallel(fit(spec), silent = TRUE)
  result <- parallel::mccollect(job, wait = FALSE, timeout = limit)[[1]]
  if (is.null(result)) {
    tools::pskill(job$pid, tools::SIGKILL)
    suppressWarnings(parallel::mccollect(job))
  }
  if (is.numeric(result)) result else c(limit, 1)
}
for (i in seq_len(nrow(problems))) {
  result <- if (limit > 0) limited(problems[i, ]) else fit(problems[i, ])
  cat("result", sprintf("%.17g", result), "\n")
}
