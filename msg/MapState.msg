# The mapper at its last keyframe.
std_msgs/Header header

bool localised                 # false while nothing joins the robot to the map's frame
geometry_msgs/Pose correction  # the estimator's own frame in the map: a shift, and a turn about z

uint32 places                  # keyframes that anchor landmarks
uint32 landmarks
uint32 loops
uint32 latest_loop             # its number, for vio/remove_loop; 0 while there is none
uint64 skipped                 # keyframes that were not looked at, for lack of time or of their picture
