"""Further sensors."""
