"""What measures the filter's state: one file for each source."""
