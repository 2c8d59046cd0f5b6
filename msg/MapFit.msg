# How well the mapper knows the place of its last keyframe in a loaded map. The stamp is that keyframe's.
std_msgs/Header header

geometry_msgs/Point position   # of the camera, in the estimator's own frame
float64[36] covariance         # position, rotation, in that frame's axes
