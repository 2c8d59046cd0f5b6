# What zed_wrapper, 5.1 or later, needs for vio_node. zed.launch.py passes it as ros_params_override_path.
/**:
  ros__parameters:
    video:
      publish_left_right: true
      publish_gray: true
    sensors:
      publish_imu: true
      sensors_pub_rate: 200.0
    pos_tracking:
      pos_tracking_enabled: false
    depth:
      depth_mode: 'NONE'
      depth_stabilization: 0
