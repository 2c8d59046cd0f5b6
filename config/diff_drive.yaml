# For diff_drive.launch.py. Copy this file, change it, and pass it as vio_params_file:=.
/**:
  ros__parameters:
    format_version: 1
    output:
      localiser: true       # diff_drive_controller keeps odom -> base, as it does by default
      flat: true
      base_frame: base_link
      odometry_hz: 50.0
    map:
      plan_below_m: 0.15    # a little under the camera's height above the floor
