"""Recordings, calibration files and trajectories."""
