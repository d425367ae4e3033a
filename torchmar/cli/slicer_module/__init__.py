"""A scripted CLI module for 3D Slicer.

writing         copies ``descriptor.xml`` and ``launcher`` to the user's folder, bound to this Python
launcher        runs in Slicer's Python, and starts ``torchmar slicer run`` in this one
correction      does that command's work, and ``progress`` prints the tags that move Slicer's bar
"""
