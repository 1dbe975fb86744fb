"""The course of a fit: growing the basis while the solver chooses the smoothing parameters."""
