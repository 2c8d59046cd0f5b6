"""Joins saved maps, from the maps alone."""
