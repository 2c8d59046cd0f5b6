"""The experiments of Kleinert and his co-authors."""
