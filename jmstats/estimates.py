"""Where the first release kept `compare`."""

from jmstats.results.estimates import compare

__all__ = ["compare"]
