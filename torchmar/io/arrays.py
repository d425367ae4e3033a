"""Sinograms in other people's formats."""

from pathlib import Path

import numpy as np

from torchmar.physics.scan import Scanner
from torchmar.support.errors import InputError, suggest


def read_sinogram(path: Path, scanner: Scanner) -> np.ndarray:
    """The readings as float32."""
    suffix, shape = path.suffix.lower(), scanner.geometry.shape
    if suffix == ".raw":
        if (size := path.stat().st_size) != 4 * shape[0] * shape[1]:
            raise InputError(
                f"has {size:,} bytes, but {shape[0]} views of {shape[1]} float32 bins take "
                f"{4 * shape[0] * shape[1]:,}; check the scanner, and that the file is whole"
            )
        array = np.fromfile(path, "<f4").reshape(shape)
    elif suffix == ".npy":
        try:
            array = np.load(path, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise InputError(f"is not a whole .npy file of numbers ({error})") from None
    elif suffix in (".h5", ".hdf5"):
        array = _read_hdf5(path, scanner)
    else:
        raise InputError("is not a .raw, .npy or .h5 file, nor a whole torchmar scan file")
    if array.dtype.kind not in "fiu":
        raise InputError(f"holds {array.dtype}, not real numbers")
    if bad := int((np.isnan(array) | np.isneginf(array)).sum()):
        raise InputError(f"has {bad} readings that are NaN or -inf; repair or replace them")
    return np.squeeze(array).astype(np.float32)


def _read_hdf5(path: Path, scanner: Scanner) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        key = scanner.data.key
        if key is None:
            fitting = [name for name in names if file[name].shape[-2:] == scanner.geometry.shape]
            if len(fitting) != 1:
                raise InputError(f"has {len(fitting)} arrays of the scanner's shape among {names}; name one with --key")
            key = fitting[0]
        if key.strip("/") not in names:
            raise InputError(f"has no array '{key}'; {suggest(key, names)}")
        return np.asarray(file[key])
