"""The estimators of variance: by the model, by row, by cluster, and by a survey's design."""
