"""JAX plumbing that every layer shares. Nothing here knows about optimisation."""
