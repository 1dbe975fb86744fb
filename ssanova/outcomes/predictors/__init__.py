"""Likelihoods with several linear predictors: grades, types, and distributions that vary."""
