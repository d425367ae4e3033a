import pytest

import torchmar
from tests.helpers import small_scanner


@pytest.fixture(scope="session")
def hips():
    """A small scan of the drawn pelvis with two titanium hips."""
    return torchmar.simulate("pelvis", small_scanner())
