"""Recognising a place, and closing loops."""
