"""Calibration of cameras, IMU and magnetometer from a recording; docs/calibration.md has the method."""
