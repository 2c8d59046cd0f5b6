"""The commands of `vio`, one module each."""
