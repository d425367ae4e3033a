"""RTK's Joseph projector, its adjoint and FDK on a flat cone beam, for the benchmark and the tests.

    python scripts/rtk_peer.py GIVEN.npz FOUND.npz

GIVEN holds `poses` (views, 12), `volume`, `projections`, the grid's `center_mm`, `pixel_mm` and `slice_mm`, and
`threads`. FOUND gets `forward`, `adjoint` and `fdk`, in torchmar's axes and units, and the `seconds` of each.
It runs as a process of its own, because importing RTK takes half a minute and much memory.
"""

import sys
import time
from typing import Any

import itk
import numpy as np
from itk import RTK


def image(array: np.ndarray, spacing: np.ndarray, centre: np.ndarray) -> Any:
    result = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    result.SetSpacing(spacing.tolist())
    result.SetOrigin((centre - spacing * (np.array(array.shape[::-1]) - 1) / 2).tolist())
    return result


def main(given: Any) -> dict[str, Any]:
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(int(given["threads"]))
    poses = given["poses"].reshape(-1, 4, 3)[..., [1, 2, 0]]  # RTK turns about its second axis
    bin_mm, row_mm = np.linalg.norm(poses[0, 2:], axis=1)
    geometry, point, vector = RTK.ThreeDCircularProjectionGeometry.New(), itk.Point[itk.D, 3], itk.Vector[itk.D, 3]
    for source, centre, across, down in poses:
        steps = vector((across / bin_mm).tolist()), vector((-down / row_mm).tolist())
        geometry.AddProjection(point(source.tolist()), point(centre.tolist()), *steps)

    voxels, pixels = given["volume"][::-1, ::-1].transpose(2, 0, 1), given["projections"][:, ::-1]
    grid = np.array([given["pixel_mm"], given["slice_mm"], given["pixel_mm"]]), given["center_mm"][[1, 2, 0]]
    detector = np.array([bin_mm, row_mm, 1]), np.array([0, 0, (len(poses) - 1) / 2])
    volume, projections, kind = image(voxels, *grid), image(pixels, *detector), itk.Image[itk.F, 3]
    filters = {
        "forward": (RTK.JosephForwardProjectionImageFilter[kind, kind], image(0 * pixels, *detector), volume),
        "adjoint": (RTK.JosephBackProjectionImageFilter[kind, kind], image(0 * voxels, *grid), projections),
        "fdk": (RTK.FDKConeBeamReconstructionFilter[kind], image(0 * voxels, *grid), projections),
    }
    found: dict[str, Any] = {"seconds": []}
    for name, (make, zeros, data) in filters.items():
        step = make.New()
        step.SetInput(0, zeros)
        step.SetInput(1, data)
        step.SetGeometry(geometry)
        started = time.perf_counter()
        step.Update()
        found["seconds"].append(time.perf_counter() - started)
        array = itk.array_from_image(step.GetOutput()) * (10 if name == "fdk" else 0.1)
        found[name] = array[:, ::-1] if name == "forward" else array.transpose(1, 2, 0)[::-1, ::-1]
    return found


if __name__ == "__main__":
    np.savez(sys.argv[2], **main(np.load(sys.argv[1])))
