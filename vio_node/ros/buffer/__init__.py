"""The node imu_buffer."""
