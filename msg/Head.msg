# A further head's calibration and landmarks. The fields mean what they do in EstimatorState.
float64 time_offset_s
geometry_msgs/Pose camera
float64[3] stereo_rotation
float64[10] calibration_sigma
float64[6] optics
float64[6] optics_sigma
float64[12] misalignment
float64[12] misalignment_sigma

int64[] landmark_ids
float64[] landmark_positions
float64[] landmark_covariances

float64 distortion
float64 distortion_sigma
