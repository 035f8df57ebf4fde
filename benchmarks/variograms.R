# gstat's side of variograms.py. Arguments: task data.csv targets.csv range nugget
suppressMessages({library(sp); library(gstat)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2]); coordinates(data) <- ~x + y
targets <- read.csv(arguments[3]); coordinates(targets) <- ~x + y
model <- vgm(1, "Sph", as.numeric(arguments[4]), as.numeric(arguments[5]))
seconds <- system.time(check <- switch(arguments[1],
  variogram = mean(variogram(value ~ 1, data)$gamma),
  local = mean(krige(value ~ 1, data, targets, model, nmax = 50, debug.level = 0)$var1.var),
  leave_one_out = sqrt(mean(krige.cv(value ~ 1, data, model, verbose = FALSE, debug.level = 0)$residual^2))
))[["elapsed"]]
cat(sprintf('{"seconds": %f, "check": %.12g}\n', seconds, check))
