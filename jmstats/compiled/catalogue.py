"""All the kernels. Importing this compiles them, or loads them from the disk."""

from jmstats.compiled.centring import centre_at_modes
from jmstats.compiled.elementary import elementwise
from jmstats.compiled.moments import sum_over_nodes
from jmstats.compiled.points import add_rows, place_points, project, weighted_sums
from jmstats.compiled.products import residual_scores, residual_sums
from jmstats.compiled.scans import accumulate, add_accrued, add_at, add_remaining
from jmstats.compiled.variances import score_variances

__all__ = [
    "accumulate",
    "add_accrued",
    "add_at",
    "add_remaining",
    "add_rows",
    "centre_at_modes",
    "elementwise",
    "place_points",
    "project",
    "residual_scores",
    "residual_sums",
    "score_variances",
    "sum_over_nodes",
    "weighted_sums",
]
