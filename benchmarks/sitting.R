# The steps of sittings.py. Arguments: the data file, the three seasons, and for each model its
# series, p, d, q, P, D, Q, period and number of regressors. The file has a line for each
# series and then one for its regressors, column after column.
arguments <- commandArgs(trailingOnly = TRUE)
settings <- as.integer(arguments[-1])
lines <- lapply(strsplit(readLines(arguments[1]), " "), as.numeric)
series <- lapply(1:3, function(i) ts(lines[[2 * i - 1]], frequency = settings[i]))
regressors <- lapply(1:3, function(i) matrix(lines[[2 * i]], ncol = 4))

start <- Sys.time()
invisible(capture.output(suppressWarnings({
  for (y in series) {
    acf(y, 20, plot = FALSE)
    pacf(y, 20, plot = FALSE)
    suppressMessages(tseries::adf.test(y))
    tseries::kpss.test(y)
    Box.test(y, 12, "Ljung-Box")
  }
  print(summary(lm(y ~ regressors[[3]][seq_along(y), ])))
  for (model in split(settings[-(1:3)], rep(1:8, each = 9))) {
    y <- series[[model[1] + 1]]
    x <- if (model[9]) regressors[[model[1] + 1]][, seq_len(model[9]), drop = FALSE]
    past <- x[seq_along(y), , drop = FALSE]
    fit <- arima(y, model[2:4], list(order = model[5:7], period = max(model[8], 1)), past)
    print(fit)
    predict(fit, 12, x[-seq_along(y), , drop = FALSE])
  }
})))
cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
