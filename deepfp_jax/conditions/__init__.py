"""What real networks add to the paper's problem, one file each.

Where a condition is absent its argument is None, and its functions then do nothing at all.
"""

OF_PROBLEM = ("subband", "csi_error", "antenna_power")
OF_GOAL = ("objective", "min_rate", "max_rate")
ALL = OF_PROBLEM + OF_GOAL  # It never grows, since method files claim to serve it.
# Apart from `ALL`, since it changes what a budget is: a method must name it to get it.
JOINT = "served_by"
MAX_STREAMS = "max_streams"  # A step serves it if a stream that is zero stays zero.
LINKS = "links"  # A step serves it if it crosses cells only through `links.py`.
UPLINK = "the uplink"  # A step serves it if it reads the channels only through `updates.py`.
POWER = "min-power"  # the one objective that no choice of weights can pursue
