"""The node autopilot."""
