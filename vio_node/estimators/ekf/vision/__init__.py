"""The filter's update with a camera's features."""
