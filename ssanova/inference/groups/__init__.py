"""Random effects in a finished fit, whether eliminated or fitted as s(g)."""
