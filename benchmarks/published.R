# Write the complete rows of an R package's data as a CSV file, and print the CPU seconds of each way to fit a model.
# Usage: Rscript published.R PACKAGE DATA FORMULA FILE LIMIT [PEER CALL]...
# A call finds the data as `d`. One that fails, or passes the limit in CPU seconds, prints Inf.
arguments <- commandArgs(TRUE)
suppressMessages({
  library(lme4)
  library(glmmTMB)
})
data(list = arguments[2], package = arguments[1])
d <- as.data.frame(get(arguments[2]))
d$obs <- factor(seq_len(nrow(d)))
if (arguments[2] == "Socatt") d$numpos <- as.integer(as.character(d$numpos))  # a count, stored as a factor
d <- droplevels(na.omit(d[all.vars(as.formula(arguments[3]))]))
write.csv(d, arguments[4], row.names = FALSE)

limit <- as.numeric(arguments[5])
once <- function(call) {
  setTimeLimit(cpu = limit, transient = TRUE)
  on.exit(setTimeLimit())
  tryCatch(
    sum(system.time(suppressMessages(suppressWarnings(eval(call))))[1:2]),
    error = function(error) Inf
  )
}
calls <- matrix(arguments[-(1:5)], nrow = 2)
for (i in seq_len(ncol(calls))) {
  call <- str2lang(calls[2, i])
  seconds <- once(call)
  if (seconds < 2) seconds <- min(seconds, once(call))  # the first call also loads code
  cat("seconds", calls[1, i], seconds, "\n")
}
