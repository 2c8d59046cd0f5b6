# The features of one stereo pair, under the left image's stamp. Points are rectified normalised coordinates.
std_msgs/Header header

int64[] ids                    # rising; a feature keeps its id for life
float64[] left                 # x, y of each feature
float64[] right                # x, y, or NaN without a stereo match
float64[] left_covariance      # 2x2 each, row by row
float64[] disparity_variance   # of left x minus right x; its error is independent of the left point's
float64[] slide                # how far the point may have slid since the last pair, in units of left_covariance
float64 cpu_ms
bool keyframe                  # the estimator passes this frame on to the mapper
bool from_right                # the left camera has died, and `left` holds the right camera's points
uint8 head                     # which of the rig's heads saw them; the first is 0
