"""The base class of every model, and one file per model."""
