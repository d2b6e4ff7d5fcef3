# JAGS: one chain, which burns in for a third of its time and is sampled for the rest.
source("common.R")
suppressMessages(library(rjags))
for (module in c("glm", "mix")) load.module(module, quiet = TRUE)

began <- Sys.time()
elapsed <- function() as.numeric(Sys.time() - began, units = "secs")
inits <- c(task$inits, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
model <- jags.model(task$model, task$data, inits, n.adapt = 0, quiet = TRUE)
compiling <- elapsed()
while (elapsed() < compiling + task$seconds / 3) adapt(model, 20, progress.bar = "none")
invisible(adapt(model, 0, end.adaptation = TRUE))
draws <- NULL
while (elapsed() < compiling + task$seconds) {
  draws <- rbind(draws, coda.samples(model, task$monitor, 100, progress.bar = "none")[[1]])
}
answer(names = colnames(draws), draws = unname(draws), seconds = elapsed())
