# What the filter has learnt of the wheels. A scale is what they report over what is true; 0 until it is known.
uint8 grip                     # 0 silent, 1 gripping, 2 slipping, 3 left out
float64 speed_scale
float64 turn_scale
float64 veer                   # rad/m
float64[3] forward             # the direction of travel in the IMU's axes
float64[3] base                # the point that does not slide sideways, in the IMU's frame
float64 delay_s                # by which their stamps are late
