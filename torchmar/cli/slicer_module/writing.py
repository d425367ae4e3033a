"""Writing the module's two files."""

import os
import string
import sys
from importlib import resources
from pathlib import Path

import torchmar
from torchmar.cli.slicer_module.launcher import SLICERS_OWN
from torchmar.io.folders import claim_folder
from torchmar.methods.settings import Settings
from torchmar.support.files import atomic

NAME = "TorchmarCLI"  # Slicer names the module after its files
_OF_SEARCH = ("PATH", "HOME", "USERBASE", "USERSITE")  # how the names of variables end that say where code is


def write_module(out: Path, *, overwrite: bool) -> Path:
    sources = resources.files(__package__)
    descriptor = string.Template((sources / "descriptor.xml").read_text("utf-8"))
    script = (sources / "launcher.py").read_text("utf-8")
    # The interpreter's link is not followed, as that would leave a virtual environment.
    script = script.replace('PYTHON = ""', f"PYTHON = {sys.executable!a}", 1)
    texts = {
        f"{NAME}.xml": descriptor.substitute(version=torchmar.__version__, threshold=f"{Settings().threshold_hu:g}"),
        f"{NAME}.py": script.replace('PATHS = {"": ""}', f"PATHS = {_search_paths()!a}", 1),
    }
    folder = claim_folder(out.expanduser(), "slicer", overwrite=overwrite, results=texts)
    for name, text in texts.items():
        with atomic(folder / name) as temporary:
            temporary.write_text(text, "utf-8")
    return folder.resolve()


def _search_paths() -> dict[str, str]:
    """Those of this process that Slicer changes. Slicer's working folder is another, so Python's become absolute."""
    names = (name for name in os.environ if name.startswith((*SLICERS_OWN, "PATH")) and name.endswith(_OF_SEARCH))
    paths = {name: os.environ[name] for name in names}
    folders = [os.path.abspath(each) for each in paths.get("PYTHONPATH", "").split(os.pathsep) if each]
    if Path(torchmar.__file__).resolve().parents[1] == Path.cwd().resolve():  # a clone that is not installed
        folders.insert(0, str(Path.cwd()))
    return paths | ({"PYTHONPATH": os.pathsep.join(dict.fromkeys(folders))} if folders else {})
