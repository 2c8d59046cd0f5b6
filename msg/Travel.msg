# The camera's pose in the camera of an earlier frame: the last keyframe, or the estimator's start.
int64 since_ns                 # that frame's image stamp
geometry_msgs/Pose pose
float64[36] covariance         # position, rotation, in the earlier camera's axes
