# gstat's 50-neighbour ordinary kriging. Arguments: data.csv targets.csv range nugget
suppressMessages({library(sp); library(gstat)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1]); coordinates(data) <- setdiff(names(data), "value")
targets <- read.csv(arguments[2]); coordinates(targets) <- names(targets)
model <- vgm(1, "Sph", as.numeric(arguments[3]), as.numeric(arguments[4]))
seconds <- system.time(krige(value ~ 1, data, targets, model, nmax = 50, debug.level = 0))[["elapsed"]]
cat(sprintf('{"seconds": %f}\n', seconds))
