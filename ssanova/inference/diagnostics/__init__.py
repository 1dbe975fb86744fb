"""Judging a fit: its residuals, its held-out loss, its concurvity and its criterion."""
