"""What makes each of our nodes a managed one: its lifecycle, parameters, bond and main loop."""
