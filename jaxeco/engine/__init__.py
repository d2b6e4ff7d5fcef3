"""Solvers, batches and samplers. They work on arrays and name no model."""
