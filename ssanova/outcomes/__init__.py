"""Likelihoods that need more than a file of arrays. Each folder fills the seams for its own."""
