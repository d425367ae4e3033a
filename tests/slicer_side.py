"""What Slicer does around a CLI module, done with slicer-core's own classes. It runs in a process of its own.

    python slicer_side.py MODULE_FOLDER CASE.npz SEEN.npz

The case has the arrays of the input nodes, each with its ``NAME_to_ras``. The application's steps are those of its
``vtkSlicerCLIModuleLogic``: save the inputs, build the command from the descriptor, run it, and load the outputs.
"""

import ctypes
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import slicer
import slicer_core
import vtk
from vtk.util import numpy_support

LIBRARIES = Path(slicer_core.__file__).parent
NODES = {"scalar": "vtkMRMLScalarVolumeNode", "label": "vtkMRMLLabelMapVolumeNode"}


def parsed(descriptor):
    """Slicer's parser has no Python wrapper, so it is called by its C++ symbols."""
    node, text, unused = slicer.vtkMRMLCommandLineModuleNode(), ctypes.c_void_p(), ctypes.create_string_buffer(64)
    description_of = ctypes.CDLL(LIBRARIES / "libMRMLCLI.so")._ZN28vtkMRMLCommandLineModuleNode20GetModuleDescriptionEv
    description_of.restype = ctypes.c_void_p
    description = ctypes.c_void_p(description_of(ctypes.c_void_p(int(node.__this__.split("_")[1], 16))))
    ctypes.CDLL("libstdc++.so.6")._ZNSsC1EPKcRKSaIcE(ctypes.byref(text), descriptor.read_bytes(), unused)
    parser = ctypes.CDLL(LIBRARIES / "third_party.libs/libModuleDescriptionParser.so")
    assert (
        parser._ZN23ModuleDescriptionParser5ParseERKSsR17ModuleDescription(unused, ctypes.byref(text), description) == 0
    )
    return node


def storage_of(volume, path):
    storage = volume.CreateDefaultStorageNode()
    storage.UnRegister(None)
    scene.AddNode(storage)
    storage.ConfigureForDataExchange()
    storage.SetFileName(str(path))
    return storage


def save(volume, values, to_ras, path):
    image, matrix = vtk.vtkImageData(), vtk.vtkMatrix4x4()
    image.SetDimensions(values.shape[::-1])
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(values.ravel(), deep=True))
    matrix.DeepCopy(to_ras.ravel())
    volume.SetAndObserveImageData(image)
    volume.SetIJKToRASMatrix(matrix)
    assert storage_of(volume, path).WriteData(volume)


def load(volume, path):
    assert storage_of(volume, path).ReadData(volume)
    image, matrix = volume.GetImageData(), vtk.vtkMatrix4x4()
    volume.GetIJKToRASMatrix(matrix)
    values = numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(image.GetDimensions()[::-1])
    return values, np.reshape(matrix.GetData(), (4, 4))


folder, case, scene = Path(sys.argv[1]), np.load(sys.argv[2]), slicer.vtkMRMLScene()
(script,) = (path for path in folder.glob("*.py") if path.read_text().startswith("#!"))
module, temporary = parsed(script.with_suffix(".xml")), Path("Slicer temp é").resolve()
temporary.mkdir()
flags, indexed, outputs, returns = [], {}, {}, []
for group in range(module.GetNumberOfParameterGroups()):
    for at in ((group, number) for number in range(module.GetNumberOfParametersInGroup(group))):
        name, tag, value = module.GetParameterName(*at), module.GetParameterTag(*at), module.GetParameterValue(*at)
        if tag == "image":
            value = temporary / f"{name}{module.GetParameterFileExtensions(*at)}"
            volume = scene.AddNewNodeByClass(NODES[module.GetParameterType(*at)])
            if module.GetParameterChannel(*at) == "output":
                outputs[name] = volume, value
            else:
                save(volume, case[name], case[f"{name}_to_ras"], value)
        if index := module.GetParameterIndex(*at):
            indexed[index] = value
        elif not (flag := module.GetParameterLongFlag(*at)):
            returns.append(name)
        elif tag == "boolean":
            flags += [f"--{flag}"] * (value == "true")
        else:
            flags += [f"--{flag}", value]
returned = temporary / "returned.params"
command = [sys.executable, script, "--returnparameterfile", returned, *flags, *map(indexed.get, sorted(indexed))]
subprocess.run(command, check=True)
module.ReadParameterFile(str(returned))
seen = {"returned": json.dumps({name: module.GetParameterAsString(name) for name in returns})}
for name, (volume, path) in outputs.items():
    seen[name], seen[f"{name}_to_ras"] = load(volume, path)
np.savez(sys.argv[3], title=module.GetModuleTitle(), **seen)
