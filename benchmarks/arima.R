# Arguments: the data file, cores, coefficients, regressors, p, d, q, P, D, Q and the period.
# The file has a line for each regressor and then for each series.
arguments <- commandArgs(trailingOnly = TRUE)
settings <- as.integer(arguments[-1])
lines <- lapply(strsplit(readLines(arguments[1]), " "), as.numeric)
is_regressor <- seq_along(lines) <= settings[3]
xreg <- do.call(cbind, lines[is_regressor])
seasonal <- list(order = settings[7:9], period = max(settings[10], 1))

fit <- function(y) {
  tryCatch(
    suppressWarnings(arima(y, settings[4:6], seasonal, xreg)$coef),
    error = function(e) rep(NaN, settings[2])
  )
}

# R compiles a function on its second call.
for (warm_up in 1:3) fit(lines[[length(lines)]])
start <- Sys.time()
results <- parallel::mclapply(lines[!is_regressor], fit, mc.cores = settings[1])
seconds <- as.numeric(Sys.time() - start, units = "secs")
for (row in results) cat(format(unname(row), digits = 17), "\n")
cat(seconds, "\n")
