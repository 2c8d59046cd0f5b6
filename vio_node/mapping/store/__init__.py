"""The map's tables, what enters and leaves them, and its files."""
