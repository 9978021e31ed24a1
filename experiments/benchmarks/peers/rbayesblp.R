# One chain of bayesm's rbayesBLP, for blp.py. Usage: FOLDER CHAIN ITERATIONS
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
chain <- as.integer(arguments[2])
read <- function(name) as.matrix(read.table(name))
x <- read("x")
nodes <- read("nodes")
start <- read("starts")[chain, ]
k <- ncol(x)

# rbayesBLP takes no nodes, but makes them with its only call to rnorm. Both fits must share them.
sampler <- bayesm::rbayesBLP
environment(sampler) <- list2env(list(rnorm = function(n) t(nodes)), parent = environment(sampler))

run <- function(iterations, scale) {
  sampler(
    Data = list(X = x, share = c(t(read("shares"))), J = ncol(read("shares"))),
    Prior = list(sigmasqR = c(read("r_variance")), A = diag(0.01, k), nu0 = k + 1, s0_sq = 1),
    Mcmc = list(
      R = iterations, H = nrow(nodes), nprint = 0, s = scale, cand_cov = read("proposal"),
      initial_theta_bar = start[1:k], initial_tau_sq = start[k + 1], initial_r = start[-(1:(k + 1))]
    )
  )
}

# Untimed pilots bring the acceptance rate towards 0.35, within the range that bayesm aims at.
set.seed(chain)
scale <- 0.5
for (pilot in 1:2) {
  rate <- min(max(run(50, scale)$acceptrate, 0.02), 0.8)
  scale <- scale * qnorm(0.35 / 2) / qnorm(rate / 2)
}
seconds <- system.time(draws <- run(as.integer(arguments[3]), scale))[["elapsed"]]
values <- cbind(t(unclass(draws$thetabardraw)), c(draws$tausqdraw), t(unclass(draws$Sigmadraw)))
write.table(values, paste0("draws", chain), row.names = FALSE, col.names = FALSE)
write(c(seconds, draws$acceptrate), paste0("costs", chain))
