"""The experiments of Leutenegger et al."""
