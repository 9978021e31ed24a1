# One chain of bayesm's rmvpGibbs, for multivariate_probit.py. Usage: FOLDER CHAIN ITERATIONS
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
chain <- as.integer(arguments[2])
read <- function(name) as.matrix(read.table(name))
answers <- read("answers")
items <- ncol(answers)
data <- list(p = items, y = c(t(answers)), X = kronecker(rep(1, nrow(answers)), diag(items)))
# It fails to start from a covariance that is not diagonal.
start <- list(beta0 = c(read("beta")))

set.seed(chain)
settings <- c(start, list(R = as.integer(arguments[3]), keep = c(read("thin")), nprint = 0))
seconds <- system.time(draws <- bayesm::rmvpGibbs(Data = data, Mcmc = settings))[["elapsed"]]
values <- cbind(unclass(draws$betadraw), unclass(draws$sigmadraw))
write.table(values, paste0("draws", chain), row.names = FALSE, col.names = FALSE)
write(seconds, paste0("costs", chain))
