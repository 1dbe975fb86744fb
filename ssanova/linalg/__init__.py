"""Matrices of rows, sums over blocks of them, and factorisations. Arrays only."""
