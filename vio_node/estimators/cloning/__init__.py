"""Loosely coupled estimators, built on pose increments; docs/cloning.md has the method."""
