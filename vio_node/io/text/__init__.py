"""Logs, tables and documents, as people really save them."""
