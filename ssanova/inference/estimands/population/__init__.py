"""Averages over a population of rows, under scenarios that change some of their columns."""
