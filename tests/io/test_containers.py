"""Links, virtual datasets, structs and pages: what is there is read, once, and what is missing is refused."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from tests.io.projections import BINS, LOGS, ROWS, SINOGRAMS, VIEWS, check, exchange, hdf5, load, scanner
from torchmar import InputError
from torchmar.io.arrays import slicing
from torchmar.io.projections.scans import open_sinograms

LOG, HALF = scanner("log"), VIEWS // 2


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def virtual(path, *parts, shape=LOGS.shape):
    layout, length = h5py.VirtualLayout(shape, "f4"), VIEWS // len(parts)
    for number, part in enumerate(parts):
        if part:
            layout[number * length : (number + 1) * length] = h5py.VirtualSource(part, "data", (length, *shape[1:]))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path


def half_written(path, shape, **how):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", shape, "f4", **how)
        if how:
            data[:2] = LOGS[:2]
    return path


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "source file b.part .* is missing"),
        (lambda path: hdf5(path, {"other": LOGS[HALF:]}), "'data' .* is missing from b.part"),
        (lambda path: hdf5(path, {"data": LOGS[:2]}), "b.part is smaller"),
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), "b.part is truncated"),
        (lambda path: half_written(path, LOGS[HALF:].shape, chunks=(1, ROWS, BINS)), "never written"),
        (lambda path: virtual("scan/inner.h5", "a.part", None), "mapped to no source"),
        (lambda path: virtual("scan/inner.h5", "outer.h5"), "its own source"),
    ],
)
def test_a_virtual_dataset_needs_all_its_sources(spoil, message):
    Path("scan").mkdir()
    hdf5("scan/a.part", {"data": LOGS[:HALF]}), hdf5("scan/b.part", {"data": LOGS[HALF:]})
    virtual("scan/inner.h5", "/moved/a.part", "b.part"), virtual("scan/outer.h5", "inner.h5")
    check("scan/outer.h5", LOG)
    spoil(Path("scan/b.part"))
    with pytest.raises(InputError, match=message):
        load("scan/outer.h5", LOG)


def test_a_virtual_dataset_may_interleave_and_grow():
    hdf5("parts.h5", {"even": LOGS[::2], "odd": LOGS[1::2]})
    layout = h5py.VirtualLayout(LOGS.shape, "f4", maxshape=(None, ROWS, BINS))
    for start, name in enumerate(("even", "odd")):
        source = h5py.VirtualSource("parts.h5", name, LOGS[::2].shape, maxshape=(None, ROWS, BINS))
        layout[start : h5py.h5s.UNLIMITED : 2] = source[: h5py.h5s.UNLIMITED]
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    check("a.h5", LOG)


@pytest.mark.parametrize("how", [{}, {"chunks": (1, ROWS, BINS)}])
def test_what_was_never_written_is_refused(how):
    with pytest.raises(InputError, match="never written"):
        load(half_written("a.h5", LOGS.shape, **how), LOG)


def test_views_of_zeros_are_warned_of():
    np.save("a.npy", LOGS * (np.arange(VIEWS) < 9)[:, None, None])
    assert "3 view(s) hold only zeros" in load("a.npy", LOG)[1]


@pytest.mark.parametrize("key", [None, "/entry/data/data", "entry/soft", "entry/hard/data", "entry"])
def test_links_lead_to_one_array(key):
    hdf5("b.part", {"data": LOGS, "back": h5py.ExternalLink("a.nxs", "/")})
    links = {"entry/data/data": h5py.ExternalLink("b.part", "data"), "entry/soft": h5py.SoftLink("/entry/data/data")}
    loops = {"entry/loop": h5py.SoftLink("/entry/loop"), "entry/all": h5py.ExternalLink("b.part", "/")}
    with h5py.File(hdf5("a.nxs", links | loops), "a") as file:
        file["entry/hard"], file["entry/data/up"] = file["entry/data"], file["entry"]
    check("a.nxs", scanner("log", key))


@pytest.mark.parametrize(
    "link", [h5py.ExternalLink("gone.h5", "data"), h5py.SoftLink("/gone")], ids=["external", "soft"]
)
@pytest.mark.parametrize("name", ["data", "data_white", "theta"])
def test_a_dangling_link_is_named(name, link):
    with pytest.raises(InputError, match=f"{name}' is a link to .*gone"):
        load(hdf5("a.h5", exchange(**{name: link})))


def test_a_plug_in_filter_is_used_or_asked_for(monkeypatch):
    with h5py.File("a.h5", "w") as file:
        data = file.create_dataset(
            "data", LOGS.shape, "f4", chunks=LOGS.shape, compression=399, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0, 0, 0), LOGS.tobytes())
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "hdf5plugin", None)
        with pytest.raises(InputError, match=r"filter 399.*pip install hdf5plugin"):
            load("a.h5", LOG)
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=LOGS, **plugin.Bitshuffle())
    check("a.h5", LOG)


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_structs_and_cells(version):
    one, two, three = SINOGRAMS
    if version == 5:
        cell, array = np.array([None, "text"], object), np.array([(0,), (three,)], [("sino", object)])
        cell[0] = two
        scipy.io.savemat("a.mat", {"scan": {"raw": {"sino": one}, "name": "text"}, "cells": cell, "runs": array})
    else:
        with h5py.File(
            hdf5("a.mat", {"scan/raw/sino": one.T, "#refs#/a": two.T, "#refs#/b": three.T, "#refs#/c": [[0]]}), "a"
        ) as file:
            file.create_dataset("cells", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = (
                "cell"
            )
            file.create_dataset("runs/sino", data=[[file[f"#refs#/{name}"].ref] for name in "cb"], dtype=h5py.ref_dtype)
    for key, logs in {
        "scan.raw.sino": one,
        "scan/raw/sino": one,
        "scan": one,
        "cells{1}": two,
        "runs(2).sino": three,
    }.items():
        check("a.mat", scanner("log", key), logs)
    with pytest.raises(InputError, match="name one with --key"):
        load("a.mat", LOG)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("where", ["before", "after", "unmarked", "each", "subifd", "parent"])
def test_thumbnails_are_left_out(where, compression):
    small, how = np.zeros((4, 8, 3), "u1"), {"metadata": None, "compression": compression}
    with tifffile.TiffWriter("a.tif") as file:
        for number, page in enumerate(SINOGRAMS):
            if where == "parent" or (where in ("before", "unmarked") and not number):
                file.write(small, subfiletype=int(where != "unmarked"), subifds=int(where == "parent"), **how)
            file.write(page, subifds=int(where == "subifd"), **how)
            if where in ("each", "subifd") or (where == "after" and number == ROWS - 1):
                file.write(small, subfiletype=1, **how)
    check("a.tif", LOG)


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"truncate": True},
        {"metadata": None},
        {"bigtiff": True},
        {"ome": True},
        {"compression": "zlib", "metadata": None},
        {"compression": "zlib", "ome": True},
        {"tile": (16, 16)},
    ],
    ids=str,
)
def test_a_cut_tiff_is_refused_quietly(how, caplog):
    tifffile.imwrite("a.tif", SINOGRAMS, photometric="minisblack", **how)
    check("a.tif", LOG)
    whole = Path("a.tif").read_bytes()
    for length in np.linspace(0, len(whole) - 40, 15).astype(int):
        Path("a.tif").write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            load("a.tif", LOG)
    assert not caplog.records


@pytest.mark.parametrize("name", ["a.h5", "virtual.h5", "a.tif", "views", "slices-last.npy"])
@pytest.mark.parametrize("tile_bytes", [4000, 1 << 20])
def test_all_slices_cost_one_pass_in_any_order(name, tile_bytes, monkeypatch):
    stack, read = np.concatenate([LOGS + number / 100 for number in range(6)], 1), []
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=stack, chunks=(1, *stack.shape[1:]), compression="gzip")
    virtual("virtual.h5", "a.h5", shape=stack.shape), np.save("slices-last.npy", stack.swapaxes(1, 2).copy())
    tifffile.imwrite("a.tif", stack, compression="zlib"), Path("views").mkdir()
    for number, view in enumerate(stack):
        tifffile.imwrite(f"views/{number}.tif", view)

    def counted(owner, method):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *given: read.append(values := original(*given)) or values)

    monkeypatch.setattr(slicing, "_TILE_BYTES", tile_bytes)
    counted(h5py.Dataset, "__getitem__"), counted(tifffile.TiffPage, "asarray"), counted(np.memmap, "__getitem__")
    opened = open_sinograms(Path(name), LOG)
    for number in [17, 0, 9, *range(18)]:
        np.testing.assert_array_equal(opened.read(number)[0].sinogram, stack[:, number])
    assert len(read) <= VIEWS
    assert sum(values.size for values in read) == stack.size
