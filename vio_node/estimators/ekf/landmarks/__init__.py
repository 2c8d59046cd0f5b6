"""The forms in which the filter can hold a landmark."""
