# Arguments: the data file, which has a line for each series, and the type of StructTS' model.
arguments <- commandArgs(trailingOnly = TRUE)
series <- lapply(strsplit(readLines(arguments[1]), " "), as.numeric)

# The noise's variance comes last from StructTS, and first here.
fit <- function(y) {
  found <- tryCatch(
    suppressWarnings(StructTS(y, arguments[2])$coef),
    error = function(e) rep(NaN, if (arguments[2] == "level") 2 else 3)
  )
  c(tail(found, 1), head(found, -1))
}

start <- Sys.time()
results <- lapply(series, fit)
for (row in results) cat(format(unname(row), digits = 17), "\n")
cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
