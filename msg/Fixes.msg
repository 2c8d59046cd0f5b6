# The receiver's fixes since the last estimate, and where the estimator's world lies on the Earth.
float64[] points               # east, north, up of each fix
bool[] used

bool aligned                   # the heading is found, and the fields below are valid
float64[3] datum               # latitude and longitude in degrees, and height over the ellipsoid
geometry_msgs/Pose world       # the estimator's world in east-north-up
float64[9] covariance          # of the IMU's position there

float64 noise_ratio            # the fixes' real sigma over their stated one
