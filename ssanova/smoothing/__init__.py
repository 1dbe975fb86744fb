"""Penalised likelihood on arrays: sums over rows, criteria, and the search for lambda.

Penalties are held as ``rho = log(n lambda)``, one for each subspace.
"""
