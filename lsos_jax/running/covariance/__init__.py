"""How far a fit's parameters would move with another sample of the rows."""

from lsos_jax.running.covariance.interface import covariance, standard_errors

__all__ = ["covariance", "standard_errors"]
