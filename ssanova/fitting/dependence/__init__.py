"""Noticing rows that depend on one another in ways that the model leaves out."""
