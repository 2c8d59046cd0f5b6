"""What PX4 and ArduPilot get of us, and how: no ROS is needed for any of it."""
