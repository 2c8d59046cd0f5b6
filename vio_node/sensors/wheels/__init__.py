"""A wheeled base."""
