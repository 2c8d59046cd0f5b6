"""The vio command."""
