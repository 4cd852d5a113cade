"""Solvers, assembled from the parts, and the loop that runs them."""
