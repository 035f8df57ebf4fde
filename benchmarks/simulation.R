# One peer of benchmarks/simulation.py. Arguments: peer, side, range, count, and for gstat a CSV of x, y, v.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
side <- as.integer(arguments[2])
range <- as.numeric(arguments[3])
count <- as.integer(arguments[4])
axis <- seq_len(side) - 0.5
suppressPackageStartupMessages(library(peer, character.only = TRUE))
set.seed(1)

draw <- switch(peer,
  RandomFields = {
    RFoptions(spConform = FALSE, printlevel = 0, cores = parallel::detectCores())
    function() RFsimulate(RPcirculant(RMspheric(scale = range)), axis, axis, n = count)
  },
  fields = {
    spherical <- function(d) ifelse(d < 1, 1 - 1.5 * d + 0.5 * d^3, 0)
    function() {
      setup <- circulantEmbeddingSetup(
        list(x = axis, y = axis), cov.args = list(Covariance = "spherical", aRange = range)
      )
      sapply(seq_len(count), function(i) circulantEmbedding(setup))
    }
  },
  gstat = {
    data <- read.csv(arguments[5])
    sp::coordinates(data) <- ~ x + y
    grid <- expand.grid(x = axis, y = axis)
    sp::gridded(grid) <- ~ x + y
    function() {
      as.matrix(krige(v ~ 1, data, grid, vgm(1, "Sph", range), nmax = 30, nsim = count, debug.level = 0)@data)
    }
  }
)

took <- system.time(fields <- draw())
fields <- array(fields, c(side, side, count))
cat(sprintf(
  '\n{"seconds": %g, "cpu_seconds": %g, "semivariance": %g}\n',
  took[["elapsed"]], took[["user.self"]] + took[["sys.self"]], mean((fields[-1, , ] - fields[-side, , ])^2) / 2
))
