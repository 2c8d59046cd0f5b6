"""A magnetometer."""
