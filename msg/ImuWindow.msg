# The IMU samples not sent before, up to a margin past a stereo pair. The stamp is that pair's; the frame is the IMU's.
std_msgs/Header header

uint64 sequence                # counts from 0 since the buffer started
bool silent                    # no pair belongs to this window: the cameras are silent
int64[] stamps_ns
float64[] readings             # turn rate (rad/s), then specific force (m/s^2): six for each stamp
int64[] magnetic_stamps_ns     # both are empty: the estimator listens to the magnetometer itself
float64[] magnetic_readings

# The frame whose pose is published, and its pose in the IMU's frame.
string body_frame
geometry_msgs/Pose body

# What a restarted estimator resumes from: the IMU's last pose in the map. Its frame is empty while there is none.
# It is brought up to date only once the estimator has fallen silent.
geometry_msgs/PoseWithCovarianceStamped last_estimate
geometry_msgs/Pose odom        # odom in the map; valid with last_estimate
geometry_msgs/Pose origin      # as in EstimatorState; valid with last_estimate

string root_frame              # the root of the body's tf tree, such as base_footprint
geometry_msgs/Pose root        # in the body's frame
