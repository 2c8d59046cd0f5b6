"""The experiments of Petersen's thesis."""
