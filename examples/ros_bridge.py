"""A ROS 1 node that passes the topics `salinity`, `depth` and `fix` on to the daemon.

python examples/ros_bridge.py salinity:=/ctd/salinity _requests:=tcp://127.0.0.1:5555
"""

import logging
import sys
import time

# Debian keeps rospy here. It goes last, so that Debian's older numpy does not hide the venv's.
sys.path.append("/usr/lib/python3/dist-packages")

import rospy
from forwarder import Forwarder
from sensor_msgs.msg import NavSatFix, NavSatStatus
from std_msgs.msg import Float64


# A Float64 has no stamp, so all three are timed on arrival. If yours all have headers,
# use message.header.stamp.to_sec().
def on_fix(message):
    if message.status.status != NavSatStatus.STATUS_NO_FIX:
        forwarder.locate(rospy.get_time(), lat=message.latitude, lon=message.longitude)


def on_depth(message):
    forwarder.locate(rospy.get_time(), depth=message.data)


def on_salinity(message):
    forwarder.sample(rospy.get_time(), message.data)


rospy.init_node("auvspde_bridge")
# Otherwise rospy would put warnings of lost samples only in a file under ~/.ros.
for handler in logging.getLogger("rosout").handlers:
    logging.getLogger("auvspde_service").addHandler(handler)

forwarder = Forwarder(rospy.get_param("~requests", "tcp://127.0.0.1:5555"), "salinity")
# With a queue_size, rospy would drop messages without a word.
rospy.Subscriber("fix", NavSatFix, on_fix)
rospy.Subscriber("depth", Float64, on_depth)
rospy.Subscriber("salinity", Float64, on_salinity)
try:
    while not rospy.is_shutdown():
        forwarder.check()  # not in a callback, where rospy would catch its error and go on
        time.sleep(0.2)
finally:
    forwarder.close()
