import re

import pytest
import torch

from tests.helpers import ROOT


@pytest.mark.parametrize("page", ["layer.md", "torch-radon.md"])
def test_the_examples_run(page):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("\n".join(examples), {})
