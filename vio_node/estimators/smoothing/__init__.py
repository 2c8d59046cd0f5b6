"""Estimators that linearise again, and their one solver; docs/smoothing.md has the method."""
