"""What every package may use: array types, small algebra, and the wording of messages."""
