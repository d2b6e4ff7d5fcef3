# bbmle's mle2, on link scales, from the truth or the parent's estimate.
source("common.R")
Sys.setenv(RCPP_PARALLEL_NUM_THREADS = 1)  # lamW would start threads in every process, and they would fight
suppressMessages(library(bbmle))

if (task$model == "scars") {
  # Three sums carry the likelihood, and a skilled user would know it.
  fit_to <- function(scars, age, start) {
    n <- length(age)
    m <- sum(scars)
    a <- sum(age)
    constant <- sum(scars * log(age) - lfactorial(scars))
    mle2(function(R, p) -(m * log(exp(R) * plogis(-p)) + n * log(exp(R) * plogis(p)) - exp(R) * a + constant), start)
  }
  start <- list(R = log(task$R), p = qlogis(task$p))
  parent <- fit_to(task$scars, task$age, start)
  refit <- function() {
    age <- rexp(length(task$age), task$R * task$p)
    fit_to(rpois(length(age), task$R * (1 - task$p) * age), age, start)
  }
} else {
  offered <- task$density
  levels <- unique(offered)
  at <- match(offered, levels)
  share <- function(a, h) (1 - lamW::lambertW0(a * h * levels * exp(-a * (1 - h * levels))) / (a * h * levels))[at]
  fit_to <- function(eaten, start) mle2(function(a, h) -sum(dbinom(eaten, offered, share(exp(a), exp(h)), log = TRUE)), start)
  parent <- fit_to(task$eaten, list(a = log(2), h = log(0.1)))
  start <- as.list(coef(parent))
  expected <- share(exp(start$a), exp(start$h))
  refit <- function() fit_to(rbinom(length(offered), offered, expected), start)
}
numbers <- function(fit) unname(c(coef(fit), sqrt(diag(vcov(fit))), logLik(fit)))
run <- repeated(function() numbers(refit()), task$refits)
answer(fit = numbers(parent), refits = run$rows[, 1:2], seconds = run$seconds)
