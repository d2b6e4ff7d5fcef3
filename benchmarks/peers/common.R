# A peer is run as `Rscript PEER.R TASK.json ANSWER.json`.
arguments <- commandArgs(trailingOnly = TRUE)
task <- jsonlite::fromJSON(arguments[1])
answer <- function(...) jsonlite::write_json(list(...), arguments[2], digits = NA, auto_unbox = TRUE, na = "null")
seconds <- function(work) system.time(work, gcFirst = FALSE)[["elapsed"]]

# Windows cannot fork. There a peer runs on one core, and is credited with as much again for each of the others.
workers <- if (.Platform$OS.type == "windows") 1 else task$cores
credit <- task$cores / workers

# `work(item)` for each item, shared among all the cores: its results as rows, and the time taken.
on_every_core <- function(items, work) {
  RNGkind("L'Ecuyer-CMRG")
  set.seed(1)
  took <- seconds(rows <- parallel::mclapply(items, work, mc.cores = workers))
  for (row in rows) if (inherits(row, "try-error")) stop(row)
  list(rows = do.call(rbind, rows), seconds = took / credit)
}

# Times `work()` whenever the harness sends a line, so that the two sides can take turns.
in_turns <- function(work) {
  asked <- file("stdin", "r")
  while (length(readLines(asked, 1))) {
    cat(seconds(work()) / credit, "\n")
    flush(stdout())
  }
}

# The same as `on_every_core` for `refit()`, n times.
repeated <- function(refit, n) on_every_core(seq_len(n), function(i) refit())
