"""Summaries, plots and the HTML report. Only this package imports matplotlib."""
