"""The results of a fit, and their files."""

from jmstats.results.joint_results import JointResults, load

__all__ = ["JointResults", "load"]
