"""From a scan or an image as it came, to a corrected image and what the user should know about it.

Python's ``reconstruct`` and ``correct_image`` and the commands all come through here.

    arrays          those two functions, for arrays in memory
    recipe          how a slice is to be solved, and what is known about it
    survey          what is found once for a whole stack: the centre of rotation, and the scale
    calibration     a cone scanner from its views alone; ``findings`` words how sure that is, and ``preview`` shows it
    scans, images   the steps for one of each: check, repair, choose the field, solve, diagnose
    diagnosis       warnings that the scanner file does not fit the scan, or that a setting has no effect
    uncertainty     how much of the body the method's map marks, and the warning when that is much
    devices         where it runs; ``memory`` says whether it fits there
    large/          the solving, in slabs, of a cone scan that does not
"""
