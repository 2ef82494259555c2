"""Data quality: the measures, and the comparison of two trackers."""
