# Arguments: a file with one series, and the AR and MA orders. Prints d and the time.
arguments <- commandArgs(trailingOnly = TRUE)
y <- scan(arguments[1], quiet = TRUE)
orders <- as.integer(arguments[-1])
fit <- function() suppressWarnings(fracdiff::fracdiff(y, nar = orders[1], nma = orders[2])$d)

cat(fit(), "\n")
cat(median(replicate(5, system.time(fit())[["elapsed"]])), "\n")
