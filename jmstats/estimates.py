"""Where the first release kept `compare`."""

from jmstats.results import compare

__all__ = ["compare"]
