# unmarked's occu on many species, or under many formulas. The clock runs from the table to the standard errors.
source("unmarked.R")
table <- read.csv(task$table)

frame_of <- function(rows) {
  unmarkedFrameOccu(by_visit(rows, "detected"), site_covariates(rows, task$of_sites), visit_covariates(rows, task$of_visits))
}
fit <- function(formula, frame) {
  found <- try(suppressWarnings(occu(as.formula(formula), frame)), silent = TRUE)
  if (inherits(found, "try-error")) return(NA)
  try(suppressWarnings(SE(found)), silent = TRUE)
  log_likelihood(found)
}

many_formulas <- function() {
  frame <- frame_of(table)
  on_every_core(task$formulas, function(formula) fit(formula, frame))$rows
}
# The species share their covariates, so one frame is made, and only its detections change.
many_species <- function() {
  rows <- split(seq_len(nrow(table)), table$species)
  frame <- frame_of(table[rows[[1]], ])
  on_every_core(rows, function(own) {
    frame@y <- by_visit(lapply(table[c("site", "visit", "detected")], `[`, own), "detected")
    fit(task$formulas, frame)
  })$rows
}

job <- if (is.null(table$species)) many_formulas else many_species
first <- if (is.null(table$species)) table else table[table$species == table$species[1], ]
invisible(fit(task$formulas[1], frame_of(first)))  # R compiles and loads on a first call too
in_turns(function() loglik <<- job())
answer(loglik = c(loglik))
