"""The control of a fit: its state, the loop that advances it, and each method's route."""
