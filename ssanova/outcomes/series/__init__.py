"""Series in time: autoregressive errors, and counts that are compared within strata."""
