import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchmar
from tests.helpers import noise, tiny_projector
from torchmar.support import threads

pytestmark = pytest.mark.usefixtures("four_threads")


def counts_in_a_solver(monkeypatch, free):
    """torch's count of threads after each sweep, while so many cores are free."""
    projector, seen = tiny_projector(), []
    monkeypatch.setattr(threads, "free_cores", lambda: free[len(seen)])
    solver = torchmar.BlockSART(projector, subsets=2, iterations=len(free))
    solver(noise(12, 14, dtype=torch.float32), callback=lambda _: seen.append(torch.get_num_threads()))
    return seen


def test_a_solver_takes_the_free_cores_up_to_torchs_count_and_puts_it_back(monkeypatch):
    assert counts_in_a_solver(monkeypatch, [2, 1, 9, 3]) == [2, 1, 4, 3]
    assert torch.get_num_threads() == 4


def test_deterministic_algorithms_keep_the_count(monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert counts_in_a_solver(monkeypatch, [2, 1]) == [4, 4]


def test_an_error_puts_the_count_back(monkeypatch):
    monkeypatch.setattr(threads, "free_cores", lambda: 1)
    with pytest.raises(torchmar.InputError):
        torchmar.BlockSART(tiny_projector())(torch.zeros(3, 3))
    assert torch.get_num_threads() == 4


def test_threads_divide_the_cores_and_each_gets_its_count_back():
    together = threading.Barrier(2, timeout=60)

    @threads.shares_cores
    def share():
        together.wait()
        threads.usable_threads()
        together.wait()
        return torch.get_num_threads()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda _: (share(), torch.get_num_threads()), range(2))) == [(2, 4)] * 2
