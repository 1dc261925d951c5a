"""The one description of a model: its units, and the table of its parameters."""
