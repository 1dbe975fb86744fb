"""Partial likelihoods: Cox's model, and matched sets."""
