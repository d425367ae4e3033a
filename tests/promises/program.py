"""A user's program, written against commit 79b3152. If it fails, mend torchmar and leave this file as it is.

Run it in an empty folder. It uses every public name and keyword of that release, and every flag of its commands.
"""

import contextlib
import io
import json
import math
from pathlib import Path

import numpy as np
import torch
from pydicom import examples

import torchmar as tm
from torchmar.cli import main
from torchmar.compat import torch_radon

SCANNER = """
geometry = { kind = "parallel", views = 48, bins = 48, bin_mm = 8.0 }
image = { size = 32, pixel_mm = 11.0 }
data = { kind = "counts", kvp = 120, photons = 1e6 }
"""
SETTINGS = {
    "window": "hann", "threshold_hu": 2500, "margin_bins": 1, "prior_from": "fbp", "air_hu": -400, "bone_hu": 350,
    "smoothing_pixels": 0.5, "nmar_offset": 0.5, "metal_rays": "ignore", "denoising": 2, "subsets": 4, "iterations": 3,
    "prior_iterations": 2, "tolerance": 1e-6, "relaxation": 0.9, "polyenergetic": True, "metal": "titanium",
    "weighted": True, "perturbations": 2, "decay": 0.99, "step": 0.02, "line_search": False, "max_trials": 50,
    "epsilon": 1e-4, "alpha": 0.3, "warm_up": 0, "metal_in_prior": False,
}  # fmt: skip

RAYS = {"bins": 48, "center_bin": 23.75, "reverse_bins": True}
FAN = tm.FanBeam(
    views=48, bin_mm=14, start_deg=90, arc_deg=-360, detector="arc", source_to_center_mm=560,
    source_to_detector_mm=980, **RAYS,
)  # fmt: skip
GRID = tm.ImageGrid(size=32, pixel_mm=11, center_mm=(1, -1))
X, Y = GRID.coordinates_mm()
WATER = float(tm.attenuation(material="water", energies_kev=70))
DISC = torch.tensor(WATER * np.clip((130 - np.hypot(X, Y)) / 30, 0, 1), dtype=torch.float32)
ROD = tm.Implant(center_mm=(45, 26), radii_mm=(18, 15), angle_deg=30, metal="titanium")


def near(found, expected, share):
    found, expected = torch.as_tensor(found).detach().double(), torch.as_tensor(expected).detach().double()
    return found.shape == expected.shape and (found - expected).norm() <= share * expected.norm()


def rod_in_water():
    data = tm.DataFormat(kind="counts", kvp=120, aluminium_mm=6, photons=1e6, reference_kev=70)
    scanner = tm.Scanner(geometry=FAN, image=GRID, data=data)
    hu = (DISC.numpy() / WATER - 1) * 1000
    return tm.simulate(
        source=hu, scanner=scanner, implant=[ROD], metal="titanium", seed=1, noise=False, subrays=2, refinement=2
    )


def shows_the_rod(hu):
    water = (np.hypot(X, Y) < 90) & (np.hypot(X - 45, Y - 26) > 45)
    return hu.shape == (32, 32) and hu[ROD.coverage(GRID, samples=4) == 1].min() > 1500 and abs(hu[water].mean()) < 200


def operators():
    even = tm.ParallelBeam(views=48, bin_mm=8, start_deg=0, arc_deg=180, **RAYS)
    listed = tm.ParallelBeam(angles_deg=np.degrees(even.view_angles()), bin_mm=8, **RAYS)
    for beam in (even, listed, FAN, FAN.replace(detector="flat")):
        A = tm.Projector(geometry=beam, grid=GRID, backend="auto")
        sinogram = A(image=DISC)
        assert sinogram.shape == beam.shape == A.sinogram_shape
        assert near(sinogram.max(), 23 * WATER, 0.03)  # 23 cm of water
        assert near(tm.FBP(projector=A, window="shepp-logan")(sinogram=sinogram), DISC, 0.1)
        some = A(DISC, views=slice(1, None, 4))
        assert near((A.adjoint(sinogram=some, views=slice(1, None, 4)) * DISC).sum(), some.square().sum(), 1e-4)
        assert tm.FBP(A)(some, views=slice(1, None, 4)).shape == A.image_shape == GRID.size
    assert isinstance(A.backend_on(device="cpu"), str)
    try:
        tm.ImageGrid(size=32, pixel_mm=-1)
    except tm.InputError:
        return
    raise AssertionError("a negative length was taken")


def physics():
    A = tm.Projector(FAN, GRID)
    spectrum = tm.Spectrum.tube(kvp=120, aluminium_mm=6).binned(width_kev=4)
    model = {"projector": A, "spectrum": spectrum, "materials": ("water", "bone"), "reference_kev": 70}
    hardened = tm.PolyenergeticProjector(**model)(image=DISC, views=slice(None))
    correction = tm.WaterCorrection(spectrum=spectrum, reference_kev=70)
    assert near(correction(measured=hardened), A(DISC), 0.01)
    assert near(correction.inverse(corrected=A(DISC)), hardened, 0.01)
    assert near(tm.WaterCorrectedProjector(**model)(DISC), A(DISC), 0.01)
    line = tm.Spectrum(energies_kev=[70], weights=[1])
    assert near(line(amounts=torch.tensor([[2.0]]), curves=torch.tensor([[0.25]])), [0.5], 1e-4)


def parts():
    A, rod = tm.Projector(FAN, GRID), torch.tensor(ROD.coverage(GRID) > 0)
    clean, sinogram = A(DISC), A(DISC + 2 * rod)
    image = tm.FBP(A)(sinogram)
    metal = tm.MetalSegmentation(projector=A, threshold_hu=3000, water_per_cm=WATER)(sinogram=sinogram, image=image)
    assert (metal ^ rod).sum() < rod.sum()
    trace = tm.MetalTrace(projector=A, margin_bins=1)(metal=metal)
    filled = tm.LI()(sinogram=sinogram, trace=trace)
    tissues = tm.TissuePrior(air_hu=-500, bone_hu=300, smoothing_pixels=0.5, water_per_cm=WATER)
    prior = tissues(image=tm.FBP(A)(filled), metal=metal)
    assert near(filled, clean, 0.1)
    assert near(tm.NMAR(projector=A, offset=1)(sinogram=sinogram, trace=trace, prior=prior), clean, 0.05)

    variation = tm.TotalVariation(epsilon=1e-4)
    penalty = tm.PriorImagePenalty(alpha=0.5, base=variation)
    assert penalty(image=DISC, prior=DISC) < variation(image=DISC)
    steering = tm.Superiorization(
        penalty=penalty, perturbations=2, decay=0.99, step=0.02, line_search=True, max_trials=50, exact_gradients=False
    )
    solver = tm.BlockSART(
        model=A, subsets=4, iterations=5, tolerance=1e-6, relaxation=1, superiorization=steering, warm_up=1
    )
    seen = []
    found = solver(sinogram=clean, start=0 * DISC, weights=(-clean / 2).exp(), prior=prior, callback=seen.append)
    assert near(found, DISC, 0.15)
    assert [(each.number, each.total, each.stage) for each in seen] == [(n + 1, 5, "solver") for n in range(5)]
    assert type(seen[0]) is type(tm.Iteration(number=1, total=5, image=found, scalars={}, stage="solver"))


def methods():
    scan, seen = rod_in_water(), []
    assert shows_the_rod(scan.truth_hu)
    for name in ("fbp", "li", "nmar", "wpsart-tv", "wpsart-pics", "auto"):
        assert shows_the_rod(tm.reconstruct(scan=scan, device="cpu", callback=seen.append, method=name, subsets=4)), (
            name
        )
    assert seen[-1].image.shape == (32, 32)
    streaked = tm.reconstruct(scan, method="fbp")
    assert shows_the_rod(tm.correct_image(hu=streaked, pixel_mm=11, device="cpu", callback=None, method="nmar"))

    alpha, counts = torch.nn.Parameter(torch.tensor(0.5)), torch.tensor(scan.sinogram, requires_grad=True)
    method = tm.make_method(
        projector=tm.Projector(FAN, GRID), data=scan.scanner.data, spectrum=tm.Spectrum.tube(120).binned(4),
        penalty=tm.TotalVariation(), method="wpsart-pics", **SETTINGS | {"alpha": alpha},
    )  # fmt: skip
    assert isinstance(method, tm.Method)
    image = method(sinogram=counts, prior=DISC, callback=None)
    method.to_hu(image=image).square().mean().backward()
    assert alpha.grad != 0
    assert counts.grad.abs().sum() > 0
    result = method.run(sinogram=counts.detach(), prior=None, callback=None)
    assert (result.metal.shape, result.trace.shape, result.prior.shape) == ((32, 32), (48, 48), (32, 32))
    assert type(result) is type(tm.Result(image=image, metal=None, trace=None, prior=None, estimates={}, warnings=()))


def files():
    scan = rod_in_water()
    whole = tm.Scan(sinogram=scan.sinogram, scanner=scan.scanner, truth_hu=scan.truth_hu, truth_metal=scan.truth_metal)
    tm.save_scan(scan=whole, path="rod.npz")
    assert tm.load_scan(path="rod.npz").scanner == scan.scanner
    assert tm.load_scanner(source="aapm").geometry.shape == (1000, 900)
    assert tm.load_scanner("syndeeplesion").image.size == (416, 416)

    (scan.sinogram + 100).astype(">f8").tofile("rod.raw")
    np.save("flat.npy", np.full(48, 1e6 + 100))
    np.save("dark.npy", np.full(48, 100.0))
    data = tm.DataFormat(kind="counts", spectrum=scan.scanner.data.spectrum, water_per_cm=WATER, key=None)
    raw = tm.load_scan("rod.raw", scanner=tm.Scanner(FAN, GRID, data), dtype=">f8", flat="flat.npy", dark="dark.npy")
    assert near(raw.sinogram, scan.sinogram, 1e-4)


def radon():
    angles = np.linspace(0, 2 * math.pi, 96, endpoint=False)
    volume = torch_radon.Volume2D(center=(0, 0), voxel_size=(1, 1))
    volume.set_size(height=32, width=32)
    v1 = {"resolution": 32, "angles": angles, "det_count": 40, "clip_to_circle": True}
    for transform in (
        torch_radon.Radon(det_spacing=1, **v1),
        torch_radon.RadonFanbeam(source_distance=80, det_distance=80, det_spacing=2, **v1),
        torch_radon.ParallelBeam(det_count=40, angles=(0, math.pi, 48), det_spacing=1, volume=volume),
        torch_radon.FanBeam(det_count=40, angles=angles, src_dist=80, det_dist=80, det_spacing=2, volume=volume),
    ):
        sinogram = transform.forward(x=DISC)
        assert sinogram.shape == (len(transform.angles), transform.det_count)
        filtered = transform.filter_sinogram(sinogram=sinogram, filter_name="hann")
        assert near(transform.backward(sinogram=filtered), DISC, 0.15)
        assert near(transform.backprojection(sinogram=filtered), DISC, 0.15)


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main(line.split())
        except SystemExit as stop:
            status = stop.code
    assert status == 0, line
    return printed.getvalue()


def commands():
    Path("scanner.toml").write_text(SCANNER)
    Path("config.toml").write_text("simulation = { noise = false }\nmethod = { window = 'cosine' }\n")
    shared = "--scanner scanner.toml --config config.toml --pixel-mm 11 --overwrite"
    command(f"simulate pelvis --out scan.npz {shared} --implants hips --metal steel --photons 1e6 --kvp 120 --seed 3")
    scan = tm.load_scan("scan.npz")
    np.save("truth.npy", scan.truth_hu)
    Path("in").mkdir()
    np.savez("in/a.npz", counts=scan.sinogram + 9, other=scan.sinogram, air=np.full(48, 1e6), off=np.full(48, 9.0))
    scan.sinogram.astype(">f4").tofile("scan.raw")

    flags = ""
    for name, value in SETTINGS.items():
        flag = name.replace("_", "-")
        flags += f" --{flag}" if value is True else f" --no-{flag}" if value is False else f" --{flag} {value}"
    reading = f"{shared} --pattern *.npz --key counts --flat air --dark off --device cpu --backend auto"
    command(f"reconstruct in --out run {reading} --method wpsart-pics {flags}")
    assert np.load("run/a/image.npy").shape == (32, 32)
    assert Path("run/a/picture.png").is_file()
    assert json.loads(Path("run/a/run.json").read_text("utf-8"))["configuration"]["method"].items() >= SETTINGS.items()
    command(f"compare in --out page.html --methods li,nmar --truth truth.npy --slice 0 {reading} {flags}")
    assert "nmar" in Path("page.html").read_text("utf-8")
    opposites = "--no-polyenergetic --no-weighted --line-search --metal-in-prior"
    command(f"reconstruct scan.raw --out raw {shared} --dtype >f4 --method li {opposites}")
    assert near(np.load("raw/image.npy"), tm.reconstruct(scan, method="li", window="cosine"), 0.05)
    Path("study").mkdir()
    examples.ct.save_as("study/slice.dcm")
    command("reconstruct study --out series --series all --method li")
    assert len(list(Path("series").rglob("dicom/*.dcm"))) == 1

    # These take long or start processes, so it is enough that they are on offer.
    for name, offered in {
        "reconstruct": "--workers --scheduler",
        "compare": "--series --dtype",
        "demo": "--out --overwrite --device",
    }.items():
        assert set(offered.split()) <= set(command(f"{name} --help").split())
    assert tm.__version__ in command("--version")
    assert "demo" in command("-h")


STEPS = [operators, physics, parts, methods, files, radon, commands]

if __name__ == "__main__":
    for step in STEPS:
        step()
