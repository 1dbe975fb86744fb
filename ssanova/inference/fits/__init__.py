"""The three that answer questions: one fit, a saved fit, and a pool."""
