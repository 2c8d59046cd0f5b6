"""The qualities of service of the topics between our nodes."""

from rclpy.qos import DurabilityPolicy, QoSProfile

LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LATEST = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# A mapper that starts after the others still gets the last seconds.
KEYFRAMES = QoSProfile(depth=30, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# Deep enough that the small messages between the nodes outlast a stall of several seconds.
INTERNAL_DEPTH = 300
