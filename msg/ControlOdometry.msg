# The continuous odometry as a controller needs it. The frame is that of vio/odometry, and so are the axes.
std_msgs/Header header

int8 quality                   # 1 to 100, and it falls before tracking fails. -1: do not use this message
uint32 resets                  # rises at each discontinuity, and whenever the quality comes back from -1

geometry_msgs/Pose pose
float64[6] twist               # linear, then angular, in the body's axes
float64[36] pose_covariance    # of the last second's drift, so it stays bounded
float64[36] twist_covariance
