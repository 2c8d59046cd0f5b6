uint8 STARTING=0               # vision has not yet confirmed a pose
uint8 TRACKING=1
uint8 COASTING=2               # on the IMU alone; the covariance grows
uint8 LOST=3                   # the filter diverged and is starting again

std_msgs/Header header
uint8 state
string name                    # the state in lower case
string detail                  # when and why it was restarted, or why it fell back on the IMU; usually empty

uint32 features                # tracked in this frame
uint32 inliers                 # landmarks that updated the filter
uint32 outliers                # landmarks that the gate rejected
uint64 lost_windows            # since the estimator started
uint64 dropped_messages
