"""From terms and clean rows to a learnt design, and from that to the matrix X."""
