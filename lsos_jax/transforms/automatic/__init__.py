"""The optimiser without a learning rate. Read it from `driver.py`."""

from lsos_jax.transforms.automatic.driver import optimizer

__all__ = ["optimizer"]
