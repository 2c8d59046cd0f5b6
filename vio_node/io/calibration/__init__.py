"""Calibration files, recognised by their content."""
