"""Synthetic motion, sensors and scenes."""
