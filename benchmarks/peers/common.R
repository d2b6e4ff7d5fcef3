# A peer is run as `Rscript PEER.R TASK.json ANSWER.json`.
arguments <- commandArgs(trailingOnly = TRUE)
task <- jsonlite::fromJSON(arguments[1])
answer <- function(...) jsonlite::write_json(list(...), arguments[2], digits = NA, auto_unbox = TRUE, na = "null")
seconds <- function(work) system.time(work, gcFirst = FALSE)[["elapsed"]]

# `refit()` n times on every core: its results as rows, and the time taken.
repeated <- function(refit, n) {
  RNGkind("L'Ecuyer-CMRG")
  set.seed(1)
  took <- seconds(rows <- parallel::mclapply(seq_len(n), function(i) refit(), mc.cores = task$cores))
  list(rows = do.call(rbind, rows), seconds = took)
}
