"""The point-disparity extended Kalman filter; docs/filter.md has its equations."""
