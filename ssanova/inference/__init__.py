"""What follows from a fit: estimates, contrasts, tests and measures of fit."""
