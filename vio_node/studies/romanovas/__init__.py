"""The experiments of Romanovas et al."""
