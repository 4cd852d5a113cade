"""The methods that the paper compares with. They run under `solve` like any other solver."""

from lsos_jax.baselines.block_bfgs import ggr
from lsos_jax.baselines.incremental import iqn
from lsos_jax.baselines.svrg_lbfgs import mnj, sdlbfgs_vr

__all__ = ["ggr", "iqn", "mnj", "sdlbfgs_vr"]
