"""Files and tables in, checked arrays and design matrices out. Nothing here imports JAX."""
