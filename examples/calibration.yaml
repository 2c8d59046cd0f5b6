# A stereo pair and an IMU, in Kalibr's format. These values are an example: put in your own.
cam0:                                  # the left camera
  camera_model: pinhole
  intrinsics: [455.0, 454.0, 371.0, 243.0]   # fx, fy, cx, cy in pixels
  distortion_model: radtan             # or equidistant, for a fisheye
  distortion_coeffs: [-0.27, 0.07, 0.0002, -0.0001]
  resolution: [752, 480]
  # Takes a point from the IMU's axes (x forward, y left, z up) into the camera's (x right, y down, z forward). Metres.
  T_cam_imu:
    - [0.0, -1.0, 0.0, 0.06]
    - [0.0, 0.0, -1.0, 0.01]
    - [1.0, 0.0, 0.0, -0.04]
    - [0.0, 0.0, 0.0, 1.0]
  timeshift_cam_imu: 0.0               # seconds to add to an image's stamp to get the IMU's time
cam1:                                  # the right camera, 11 cm further right
  camera_model: pinhole
  intrinsics: [455.0, 454.0, 371.0, 243.0]
  distortion_model: radtan
  distortion_coeffs: [-0.27, 0.07, 0.0002, -0.0001]
  resolution: [752, 480]
  T_cam_imu:
    - [0.0, -1.0, 0.0, -0.05]
    - [0.0, 0.0, -1.0, 0.01]
    - [1.0, 0.0, 0.0, -0.04]
    - [0.0, 0.0, 0.0, 1.0]
imu0:                                  # optional; these suit a consumer IMU
  gyroscope_noise_density: 0.00025     # rad/s/√Hz
  accelerometer_noise_density: 0.0025  # m/s²/√Hz
  gyroscope_random_walk: 0.00002       # rad/s²/√Hz
  accelerometer_random_walk: 0.002     # m/s³/√Hz
