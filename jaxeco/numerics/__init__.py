"""Pure JAX kernels that several models share."""
