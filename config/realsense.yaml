# What realsense2_camera needs for vio_node. realsense.launch.py passes it to the driver's node.
/**:
  ros__parameters:
    enable_infra1: true
    enable_infra2: true
    enable_gyro: true
    enable_accel: true
    unite_imu_method: 2
    enable_color: false
    enable_depth: false
    depth_module.emitter_enabled: 0
