#!/usr/bin/env python-real
# Slicer takes a .py file for a CLI module only if it begins with "#!".
"""Written by ``torchmar slicer``. Slicer runs it in its own Python, and it starts the Python that has torchmar."""

import os
import subprocess
import sys

# That Python, and the search paths that it had when this file was written.
PYTHON = ""
PATHS = {"": ""}

# Slicer points these at its own Python and libraries, which would break any other Python.
SLICERS_OWN = ("PYTHON", "LD_LIBRARY_PATH", "DYLD_")


def main() -> int:
    if not os.path.isfile(PYTHON):
        sys.exit(f"error: {PYTHON} is gone; write this module again with: torchmar slicer --overwrite --out FOLDER")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(SLICERS_OWN)}
    environment.update(PATHS, PYTHONIOENCODING="utf-8")
    command = [PYTHON, "-P", "-m", "torchmar", "slicer", "run", *sys.argv[1:]]  # -P: not from Slicer's working folder
    if sys.platform == "win32":  # its exec would return at once. Slicer's Cancel ends the whole tree of processes
        streams = {"stdin": subprocess.DEVNULL, "stdout": sys.stdout, "stderr": sys.stderr}
        return subprocess.call(command, env=environment, creationflags=subprocess.CREATE_NO_WINDOW, **streams)
    os.execve(PYTHON, command, environment)


if __name__ == "__main__":
    sys.exit(main())
