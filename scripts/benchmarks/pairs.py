"""The time that one core takes to make a training pair, and where it goes."""

import cProfile
import pstats
import time
from pathlib import Path

import torch
from printing import header, row

import torchmar
from torchmar.simulation.phantoms import pelvis_hu

_PAIRS = 22  # in a round
_STAGES = {  # each by its functions, with their files
    "Implants": [("sites.py", "__init__"), ("hardware.py", "random_implants"), ("hardware.py", "shares_of")],
    "Projection": [("projector.py", "forward")],
    "Energies": [("readout.py", "transmission")],
    "Flaws and noise": [("detector.py", "detect")],
    "Water correction": [("readout.py", "as_stored")],
    "Two FBPs": [("fbp.py", "forward")],
}


def measure_pairs(anatomy: Path | None, rounds: int) -> None:
    """In ms of the process's CPU time, with every key of an item. Without ``anatomy`` the slice is the drawn pelvis."""
    source = anatomy or pelvis_hu(torchmar.ImageGrid(size=512, pixel_mm=0.78))
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    header("Training pair", "ms of one core", *_STAGES)
    for size in (128, 256, 512):
        pairs = torchmar.datasets.SimulatedPairs(source, size, repeats=_PAIRS * rounds)
        _seconds_each(pairs, 3)  # loads the kernels
        each = _seconds_each(pairs, _PAIRS * rounds)
        with cProfile.Profile(time.process_time) as profile:
            profiled = _seconds_each(pairs, _PAIRS) * _PAIRS
        shares = (sum(_within(profile, *name) for name in names) / profiled for names in _STAGES.values())
        row(f"{size}²", f"{1000 * each:.0f}", *(f"{100 * share:.0f} %" for share in shares))
    torch.set_num_threads(threads)


def _seconds_each(pairs: torchmar.datasets.SimulatedPairs, count: int) -> float:
    started = time.process_time()
    for index in range(count):
        pairs[index]
    return (time.process_time() - started) / count


def _within(profile: cProfile.Profile, file: str, function: str) -> float:
    """Of several functions of one name, the outermost counts."""
    timed = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    return max(each[3] for (path, _, name), each in timed.items() if Path(path).name == file and name == function)
