"""The reconstruction methods.

base            ``Method``, the ``Problem`` that it is given and the ``Result`` that it returns
registry        the methods by name; ``settings`` has their parameters, and ``factory`` builds one
direct, wpsart  fbp, li and nmar; the paper's two iterative methods
auto/, image/   the default for readings, and for images; ``ablation`` varies their tuned constants
"""
