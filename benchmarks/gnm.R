# Usage: Rscript gnm.R panel.csv   Prints the seconds of one rank-2 logit fit, and whether it converged.
suppressMessages(library(gnm))
panel <- read.csv(commandArgs(TRUE)[1])
panel$entity <- factor(panel$entity)
panel$time <- factor(panel$time)
set.seed(1)
elapsed <- system.time(
  fit <- gnm(y ~ x1 + x2 + x3 + instances(Mult(entity, time), 2),
             family = binomial, data = panel, verbose = FALSE, iterMax = 100)
)[["elapsed"]]
cat(elapsed, fit$converged, "\n")
