# What realsense2_camera needs to give vio_node colour with aligned depth. The projector stays on.
/**:
  ros__parameters:
    enable_color: true
    enable_depth: true
    enable_infra1: false
    enable_infra2: false
    enable_sync: true
    align_depth.enable: true
    enable_gyro: true
    enable_accel: true
    unite_imu_method: 2
