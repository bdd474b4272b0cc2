"""The local filters, which solve an analysis at each location."""
