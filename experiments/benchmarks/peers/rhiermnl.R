# One chain of bayesm's rhierMnlRwMixture on its camera data. Usage: FOLDER CHAIN ITERATIONS
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
chain <- as.integer(arguments[2])
data("camera", package = "bayesm")

# Its vague prior on the mean scales with the covariance, which acts as a further degree of freedom.
# So 12 here is the config's 13.
prior <- list(ncomp = 1, Amu = matrix(0.001), nu = 12, V = 13 * diag(10))
settings <- list(R = as.integer(arguments[3]), keep = scan("thin"), nprint = 0)
set.seed(chain)
seconds <- system.time(
  draws <- bayesm::rhierMnlRwMixture(list(p = 5, lgtdata = camera), prior, settings)
)[["elapsed"]]
values <- sapply(draws$nmix$compdraw, function(d) c(d[[1]]$mu, solve(tcrossprod(d[[1]]$rooti))))
write.table(t(values), paste0("draws", chain), row.names = FALSE, col.names = FALSE)
write(seconds, paste0("costs", chain))
