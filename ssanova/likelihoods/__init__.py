"""Likelihoods and links, written in the linear predictor so that their tails are exact."""
