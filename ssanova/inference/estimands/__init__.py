"""What can be estimated: predictions, components, contrasts, slopes and averages."""
