"""Dense depth, and the occupancy grid that is drawn from it."""
