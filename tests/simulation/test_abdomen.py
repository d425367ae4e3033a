import numpy as np
import pytest

import torchmar
from torchmar.simulation.abdomen import abdomen_hu, pedicle_screws


def test_the_abdomen_lies_where_it_is_drawn_and_its_screws_lie_in_bone():
    grid = torchmar.ImageGrid(size=(170, 230), pixel_mm=1.5, center_mm=(3, -6))
    hu, (x, y) = abdomen_hu(grid), grid.coordinates_mm()
    assert np.ptp(x[0, (hu > -500).any(0)]) == pytest.approx(330, abs=4)
    assert hu[np.hypot(x - 9, y - 15) < 6].mean() == pytest.approx(165, abs=5)  # the aorta
    shanks = sum(part.coverage(grid) for part in pedicle_screws()) * (y > -48) > 0
    assert hu[shanks].mean() > 150
    assert not shanks[np.hypot(x, y + 39) < 8].any()  # the canal
