# What depthai_ros_driver 2 needs for vio_node. oak.launch.py passes it as the driver's params_file.
/oak:
  ros__parameters:
    camera:
      i_pipeline_type: Stereo
      i_nn_type: none
      i_enable_imu: true
      i_enable_ir: false
      i_laser_dot_brightness: 0
    left:
      i_publish_topic: true
    right:
      i_publish_topic: true
