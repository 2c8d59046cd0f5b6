"""The pose graph and the bundle adjustment."""
