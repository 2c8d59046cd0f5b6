"""The node mapper."""
