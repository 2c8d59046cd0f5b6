"""The map: its landmarks and pose graph, place recognition, and export."""
