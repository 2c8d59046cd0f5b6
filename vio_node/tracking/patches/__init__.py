"""Finding a patch of one image in another."""
