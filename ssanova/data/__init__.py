"""From a user's data frame to clean arrays, by one path for fitting and for prediction."""
