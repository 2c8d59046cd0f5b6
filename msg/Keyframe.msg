# What the mapper needs of one head's frame. The stamp is the image's own, and the camera is the rectified left one.
std_msgs/Header header

geometry_msgs/Pose pose        # of the camera, in the estimator's own frame
float64 tilt_variance
Travel travel                  # from the first head's camera at its last keyframe
geometry_msgs/Pose body        # the frame whose pose is published, in the camera

int64[] landmark_ids
float64[] landmark_positions   # x, y, z in the camera
float64[] landmark_covariances # 3x3 each
geometry_msgs/Pose origin      # as in EstimatorState

uint8 head
float64[6] optics              # as in EstimatorState
float64[3] stereo_rotation
float64[9] shutter             # the camera's velocity, turn rate and angular acceleration, in its own axes

float64 hint_sigma_m           # positive if the pose was set since the last keyframe: how sure that was
geometry_msgs/Pose hint        # the estimator's own frame in the map, by that

float64 distortion             # as in EstimatorState

float64[3] place               # of the camera: latitude, longitude and height
float64 place_sigma_m          # zero without a receiver
bool place_fused               # false while it is only the receiver's last fix
