# What the mapper needs of a frame. The stamp is the image's own, and the camera is the rectified left one.
std_msgs/Header header

geometry_msgs/Pose pose        # of the camera, in the estimator's own frame
float64 tilt_variance
Travel travel
geometry_msgs/Pose body        # the frame whose pose is published, in the camera

int64[] landmark_ids
float64[] landmark_positions   # x, y, z in the camera
float64[] landmark_covariances # 3x3 each
geometry_msgs/Pose origin      # as in EstimatorState
