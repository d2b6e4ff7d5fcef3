# TMB: compiled once, taped once, and every refit started from the parent's estimate.
source("common.R")
library(TMB)

name <- if (task$refits > 0) "refits" else "every_core"
source_file <- file.path(task$build, paste0(name, ".cpp"))
code <- c(if (task$refits == 0) "#define EVERY_CORE", readLines("models.cpp"))
if (!file.exists(source_file) || !identical(readLines(source_file), code)) writeLines(code, source_file)
invisible(compile(source_file, "-O2", openmp = task$refits == 0, framework = "TMBad"))
dyn.load(dynlib(file.path(task$build, name)))
if (task$refits == 0) invisible(openmp(task$cores, DLL = name))

data <- task$data
data$y <- data$y + 0
start <- rep(0, task$coefficients)

# nlminb can use the exact Hessian or do without, and the errors can come from it or from differences of
# the gradient. Which is quicker depends on the model, so each way is tried.
ways <- expand.grid(newton = c(FALSE, TRUE), exact = c(FALSE, TRUE))
maximise <- function(model, start, way) {
  best <- nlminb(start, model$fn, model$gr, if (ways$newton[way]) model$he)
  hessian <- if (ways$exact[way]) model$he(best$par) else optimHess(best$par, model$fn, model$gr)
  c(best$par, suppressWarnings(sqrt(diag(solve(hessian, tol = 0)))), -best$objective)
}
tape <- function() MakeADFun(data, list(beta = start), DLL = name, silent = TRUE)

if (task$refits == 0) {
  taping <- seconds(model <- tape())
  times <- c(seconds(fit <- maximise(model, start, 1)), seconds(maximise(model, start, 3)))
  answer(fit = fit, seconds = taping + min(times))
  quit()
}

model <- tape()
fit <- maximise(model, start, 1)
estimate <- fit[seq_along(start)]
used <- 0
chances <- function(parameter) {
  design <- data[[paste0(parameter, "_design")]]
  values <- plogis(design %*% estimate[used + seq_len(ncol(design))])
  used <<- used + ncol(design)
  at <- data[[paste0(parameter, "_at")]]
  if (is.null(at)) values else matrix(c(0, values)[at + 2], nrow(at))
}
units <- nrow(data$y)
if (data$model == "cjs") {
  phi <- chances("phi")
  phi[data$p_at < 0] <- 1
  p <- chances("p")
  survival <- t(apply(phi, 1, cumprod))
  simulate <- function() (runif(units) < survival) * (runif(length(p)) < p)
} else {
  psi <- chances("psi")
  if (data$seasons > 1) {
    gamma <- chances("gamma")
    epsilon <- chances("epsilon")
  }
  p <- chances("p")
  season <- rep(seq_len(data$seasons), each = ncol(p) / data$seasons)
  simulate <- function() {
    z <- matrix(runif(units) < psi, units, data$seasons)
    for (t in seq_len(data$seasons - 1)) z[, t + 1] <- runif(units) < gamma[t] + z[, t] * (1 - epsilon[t] - gamma[t])
    z[, season] * (runif(length(p)) < p)
  }
}
refit <- function(way) {
  model$env$data$y <- simulate() + 0
  maximise(model, estimate, way)
}
trial <- function(way) seconds({ set.seed(1); for (i in seq_len(max(task$refits %/% 50, 3))) refit(way) })
way <- which.min(sapply(seq_len(nrow(ways)), trial))
run <- repeated(function() refit(way), task$refits)
answer(fit = fit, refits = run$rows[, seq_along(start)], seconds = run$seconds)
