"""The unknowns of the optimisers' graph, and the factors between them."""
