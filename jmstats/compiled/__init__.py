"""Compiled loops, which need the extra `fast`. NumPy code gives the same results without them."""

from jmstats.compiled.functions import exp, log, log1p
from jmstats.compiled.loading import choose, engine, follow, kernels

__all__ = ["choose", "engine", "exp", "follow", "kernels", "log", "log1p"]
