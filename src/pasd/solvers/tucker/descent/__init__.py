"""A cheap iteration that finds the ranks and the outliers together, if both are evenly spread."""
