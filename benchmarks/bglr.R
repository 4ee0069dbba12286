# Run BayesB through an installed BGLR, with pi and the scale held. Prints the CPU seconds.
# Rscript bglr.R FOLDER RECORDS MARKERS ITERATIONS BURNIN PI NU SCALE
# FOLDER holds y.bin and x.bin (doubles, marker by marker), and gets draws.csv.
suppressPackageStartupMessages(library(BGLR))
given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
value <- as.list(setNames(as.numeric(given[-1]), c("n", "p", "nitt", "burnin", "pi", "nu", "scale")))
y <- readBin("y.bin", "double", value$n)
X <- matrix(readBin("x.bin", "double", value$n * value$p), value$n)

# Priors worth this many observations hold a parameter still. BGLR's scale is nu times ours.
held <- 1e8
term <- list(
  X = X, model = "BayesB", df0 = value$nu, S0 = value$nu * value$scale, saveEffects = TRUE,
  probIn = 1 - value$pi, counts = held, shape0 = held, rate0 = held / (value$nu * value$scale)
)
set.seed(1)
took <- system.time(BGLR(
  y, ETA = list(term), df0 = 4, S0 = 2 * var(y), nIter = value$nitt, burnIn = value$burnin, thin = 1, verbose = FALSE
))
effects <- readBinMat("ETA_1_b.bin")
draws <- data.frame(
  residual = tail(scan("varE.dat", quiet = TRUE), nrow(effects)),
  genomic = apply(tcrossprod(X, effects), 2, function(g) mean(g^2) - mean(g)^2)
)
write.csv(draws, "draws.csv", row.names = FALSE)
cat(sum(took[c("user.self", "sys.self")]), "\n")
