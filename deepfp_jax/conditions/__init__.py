"""What real networks add to the paper's problem, one file each.

Where a condition is absent its argument is None, and its functions then do nothing at all.
"""

OF_PROBLEM = ("subband", "csi_error", "antenna_power")
# Method files claim to serve these, so a new condition is never added here.
ALL = (*OF_PROBLEM, "objective", "min_rate", "max_rate")
# Apart from `ALL`, since it changes what a budget is: a method must name it to get it.
JOINT = "served_by"
