"""Dynamic prediction and its accuracy."""
