import re
import socket
import subprocess
import sys

import click
import pytest
import torch
import train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmar
from tests.dicom import ct, save
from tests.helpers import ROOT


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    """Two patients, each a folder of DICOM."""
    folder = tmp_path_factory.mktemp("patients")
    hu = torchmar.simulate("pelvis", implants="none", noise=False).truth_hu
    for name, image in (("train", hu), ("test", hu[:, ::-1])):
        save(ct(image.round(), PixelSpacing=[2, 2]), folder / name / "slice.dcm")
    return folder


def test_two_processes_train_a_network_and_a_later_run_goes_on_from_it(patients, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    options = ["--size=48", "--scans=4", "--test-scans=1", "--epochs=20", "--steps=2", f"--out={tmp_path}"]
    command = [*torchrun, f"--master-port={port}", ROOT / "scripts" / "train.py", patients, *options]
    printed = subprocess.run(command, check=True, timeout=280, stdout=subprocess.PIPE, text=True).stdout
    assert {"nmar", "auto", "trained"} <= set(re.findall(r"^\| (\w+)", printed, re.MULTILINE))
    losses = [event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("held_out/loss")]
    assert len(losses) == 20
    assert losses[-1] < losses[0]
    assert torch.load(tmp_path / "network.pt")["last.weight"].any()

    recipe = train.Recipe(size=48, scans=4, test_scans=1, epochs=20, steps=2)
    resumed = train.train(patients, tmp_path, recipe)
    torch.testing.assert_close(resumed.state_dict(), torch.load(tmp_path / "network.pt"))
    with pytest.raises(click.UsageError, match="other options"):
        train.train(patients, tmp_path, recipe._replace(size=64))


def test_the_way_from_dicom_to_a_scored_model_runs_in_under_40_lines(patients, monkeypatch):
    (example,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "layer.md").read_text("utf-8"), re.DOTALL)
    assert len(example.splitlines()) < 40
    monkeypatch.chdir(patients)
    names = {}
    with torch.random.fork_rng():
        exec(example, names)
    assert names["scores"].mean("trained", "body") < names["scores"].mean("nmar", "body")
    assert names["model"].denoiser.layers[-1].weight.any()
