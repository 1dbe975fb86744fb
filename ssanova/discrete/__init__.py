"""Many rows by way of bins: the bins, the binned X, and the correction of its score."""
