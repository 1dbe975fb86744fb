"""What every output rests on: the posterior, the record, bands and degrees of freedom."""
