import math
import os

import pytest
import torch

import torchmar
from tests.helpers import small_scanner
from torchmar.support import threads

# Tests run in two processes, so each takes one thread, as do the commands that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
threads.free_cores = lambda: math.inf  # a test that asks for more gets them, although the machine is busy


@pytest.fixture
def four_threads():
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def hips():
    """A small scan of the drawn pelvis with two titanium hips."""
    return torchmar.simulate("pelvis", small_scanner())
