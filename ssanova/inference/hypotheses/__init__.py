"""Tests of coefficients, of terms, and of one model against another."""
