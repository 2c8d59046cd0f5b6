"""Estimators that turn features and IMU samples into poses."""
