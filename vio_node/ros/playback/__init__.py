"""Playing a recording to the nodes, and listening to them."""
