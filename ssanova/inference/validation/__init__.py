"""Judging predictions against outcomes: in new rows, or by refitting without some."""
