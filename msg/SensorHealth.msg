# What becomes of a further sensor's measurements. A restart of the estimator does not erase it.
uint8 SILENT = 0      # none has come for 2.5 s
uint8 FUSED = 1
uint8 DOUBTED = 2     # the last did not fit, and they are not fused until they do again
uint8 LEFT_OUT = 3    # that has lasted for 2 s

string sensor         # as in the settings under `topics.`
uint8 use
int64 since_ns
string cause          # why it is not fused; or, while it is, why its model has started afresh
float64 test_ratio    # of the last measurement: its chi-squared over the gate's
uint64 used           # measurements, over the whole run
uint64 rejected
