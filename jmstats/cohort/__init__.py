"""A study as sorted arrays and per-subject sums, with subjects on the last axis."""
