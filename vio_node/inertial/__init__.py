"""IMU buffering, integration and prediction at the IMU's rate."""
