# All that the estimator knows at one frame. The stamp is the frame's time on the IMU's clock.
# Its world is the map, but without the mapper's correction.
std_msgs/Header header

int64 frame_ns                 # the image's own stamp
bool from_image                # false while the cameras are silent
uint8 status                   # as in Status
string detail

geometry_msgs/Pose pose        # of the IMU
float64[3] velocity            # in the IMU's axes
float64[6] bias                # gyro, accelerometer: corrected = scale * raw - bias
float64[6] scale
float64[441] covariance        # position, attitude (both in world axes), velocity, bias, scale
Travel travel

float64 time_offset_s          # IMU time = image stamp + offset
geometry_msgs/Pose camera      # the rectified left camera in the IMU's frame
float64[3] stereo_rotation     # the right camera's correction in rectified axes, as a rotation vector
float64[10] calibration_sigma  # time offset, camera rotation, camera translation, stereo rotation

int64[] landmark_ids
float64[] landmark_positions   # x, y, z in the world
float64[] landmark_covariances # 3x3 each, relative to the camera, in world axes

uint32 features
uint32 inliers
uint32 outliers
float64 tracker_ms
float64 estimator_ms

geometry_msgs/Pose odom        # odom in the map as last heard from imu_buffer, which resumes from it after a restart

int64[] restart_frames_ns      # the frames, since the last message, at which the estimator was started again
string[] restart_causes
float64[6] optics              # focal length, principal point (2), disparity offset, baseline, readout time: docs/filter.md
float64[6] optics_sigma
float64[12] misalignment       # the entries beside the diagonal of the gyro's matrix, then of the accelerometer's
float64[12] misalignment_sigma
geometry_msgs/Pose origin      # the level frame in which the body started, in this message's world
Head[] other_heads
Wheels[] wheels                # one, on a robot with wheels
Fixes[] fixes                  # one, on a robot with a receiver
float64 distortion             # the last of the optics: the change of the first radial distortion coefficient
float64 distortion_sigma
float64 knock_rad              # how far a camera was seen to turn on the IMU, since the last message
bool riding                    # the floor itself moves, as a lift's does
SensorHealth[] health           # of each further sensor that is in use
