"""Recordings that are folders of images and logs."""
