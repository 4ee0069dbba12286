# Run GBLUP through an installed BGLR, for one trait or several. Prints the CPU seconds.
# Rscript gblup.R FOLDER RECORDS TRAITS ITERATIONS BURNIN NU V
# FOLDER holds y.bin (doubles, trait by trait, NaN where missing) and kernel.bin, and gets draws.csv: the lower
# triangles of the genetic and then the residual matrix.
suppressPackageStartupMessages(library(BGLR))
given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
value <- as.list(setNames(as.numeric(given[-1]), c("n", "k", "nitt", "burnin", "nu", "V")))
y <- matrix(readBin("y.bin", "double", value$n * value$k), value$n)
y[is.nan(y)] <- NA
kernel <- matrix(readBin("kernel.bin", "double", value$n^2), value$n)
run <- list(nIter = value$nitt, burnIn = value$burnin, thin = 1, verbose = FALSE)
scale <- value$nu * value$V

set.seed(1)
if (value$k == 1) {
  genetic <- list(K = kernel, model = "RKHS", df0 = value$nu, S0 = scale)
  took <- system.time(do.call(BGLR, c(list(y[, 1], ETA = list(genetic), df0 = value$nu, S0 = scale), run)))
  files <- c("ETA_1_varU.dat", "varE.dat")
} else {
  wishart <- list(type = "UN", df0 = value$nu, S0 = diag(scale, value$k))
  genetic <- list(K = kernel, model = "RKHS", Cov = wishart)
  took <- system.time(do.call(Multitrait, c(list(y, list(genetic), resCov = wishart), run)))
  files <- c("Omega_1.dat", "R.dat")
}
draws <- do.call(cbind, lapply(files, read.table))
write.csv(tail(draws, value$nitt - value$burnin), "draws.csv", row.names = FALSE)
cat(sum(took[c("user.self", "sys.self")]), "\n")
