"""What follows from a partial likelihood: its fit, its baseline hazard, and curves from that."""
