"""Marginals: the null space and the eigenfeatures of each kind of variable."""
