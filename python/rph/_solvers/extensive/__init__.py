"""The whole problem as one program."""
