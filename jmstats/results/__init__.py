"""The results of a fit, and their files."""

from jmstats.results.joint_results import JointResults, compare

__all__ = ["JointResults", "compare"]
