import socket
import subprocess
import sys

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import ROOT


def test_two_processes_train_a_prior_that_helps_on_unseen_scans(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    script = [ROOT / "scripts" / "train.py", "--size=16", "--scans=8", "--epochs=3", f"--out={tmp_path}"]
    subprocess.run([*torchrun, f"--master-port={port}", *script], check=True, timeout=280)
    errors = [event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("unseen/rmse_hu")]
    assert len(errors) == 4
    assert errors[-1] < errors[0]
    assert torch.load(tmp_path / "network.pt")["6.weight"].any()
