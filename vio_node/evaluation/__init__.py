"""Error and consistency measures, and reports."""
