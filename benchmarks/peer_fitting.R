# gstat's fitted variogram with a nugget, and ordinary kriging from all data.
# Arguments: a family such as Sph, data.csv, targets.csv, out.csv.
suppressMessages(library(gstat))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], header = FALSE, col.names = c("x", "y", "value"))
targets <- read.csv(arguments[3], header = FALSE, col.names = c("x", "y"))
start <- Sys.time()
model <- fit.variogram(variogram(value ~ 1, ~ x + y, data), vgm(NA, arguments[1], NA, NA))
result <- krige(value ~ 1, ~ x + y, data, targets, model, debug.level = 0)
seconds <- as.numeric(Sys.time() - start, units = "secs")
write.table(result[c("var1.pred", "var1.var")], arguments[4], sep = ",", row.names = FALSE, col.names = FALSE)
cat(sprintf('{"seconds": %f, "model": "%s"}\n', seconds, arguments[1]))
