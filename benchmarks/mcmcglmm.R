# Run one model through an installed MCMCglmm for about so many seconds. Prints the iterations and their CPU seconds.
# Rscript mcmcglmm.R MODEL_AS_JSON SECONDS DRAWS.csv
suppressPackageStartupMessages(library(MCMCglmm))
given <- commandArgs(trailingOnly = TRUE)
model <- jsonlite::parse_json(given[1], simplifyVector = TRUE, simplifyDataFrame = FALSE)

records <- read.csv(model$data, stringsAsFactors = TRUE)
relatives <- if (is.null(model$pedigree)) NULL else if (grepl("nwk$", model$pedigree)) {
  ape::read.tree(model$pedigree)
} else {
  read.csv(model$pedigree)
}

sample_for <- function(iterations) {
  before <- proc.time()
  fit <- MCMCglmm(
    as.formula(model$formula), random = as.formula(model$random),
    rcov = if (is.null(model$rcov)) ~units else as.formula(model$rcov),
    family = model$family, prior = model$prior, data = records, pedigree = relatives,
    nitt = iterations, burnin = (iterations * 3) %/% 13, thin = 1, verbose = FALSE
  )
  list(fit = fit, seconds = sum((proc.time() - before)[c("user.self", "sys.self")]))
}

set.seed(1)
invisible(sample_for(13))
setup <- sample_for(13)$seconds
iterations <- ceiling(as.numeric(given[2]) * 1000 / max(sample_for(1013)$seconds - setup, 0.01))
run <- sample_for(iterations)
write.csv(do.call(cbind, lapply(Filter(length, run$fit[c("Sol", "VCV", "CP")]), as.matrix)), given[3], row.names = FALSE)
cat(iterations, run$seconds - setup, "\n")
