# The IMU samples not sent before, for the trackers. They come unasked, when the next image is expected.
int64[] stamps_ns
float64[] readings             # as in ImuWindow
