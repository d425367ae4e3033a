"""Whether a geometry fits its data, and the one that fits best. The check of every run and ``calibrate`` share this.

coarse      a reduced copy of a scan, and the pattern that stands still on its detector
opposites   the one measure: how well each ray agrees with the ray that measured its line from the other side
table       that measure for all centres and arcs at once, coarsely
search      its nearest maximum, and the standard errors there
review      the check of a stated geometry
fit         the whole geometry of a cone scan that states none
center      ``center_bin = "auto"``
coverage    the lines through the object that the orbit never measures
polarity    whether views are counts, logs or inverted counts
"""
