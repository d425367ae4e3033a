import functools

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmar
from torchmar.completion import FoundMetal
from torchmar.methods.auto import cones
from torchmar.solvers import checkpoints

GRID = torchmar.VolumeGrid(size=40, pixel_mm=1.5, slices=12, slice_mm=1.5)
PINS = [
    {"center_mm": (-9, 4, 0), "radii_mm": (3, 3), "length_mm": 12, "elevation_deg": 30, "metal": "steel"},
    {"center_mm": (10, -5, 0), "radii_mm": (3, 3), "length_mm": 90, "elevation_deg": 88, "metal": "steel"},
]


def cone(**changes):
    fields = {"views": 64, "rows": 16, "bins": 44, "row_mm": 2.25, "bin_mm": 2.25}
    return torchmar.ConeBeam(**fields | {"source_to_center_mm": 200, "source_to_detector_mm": 300} | changes)


@functools.cache
def scan(beam, metal=True):
    """A cylinder of water with a rod of bone, far longer than the cone. One pin is short, and one as long."""
    tall = GRID.replace(slices=48)
    x, y = tall.coordinates_mm()
    hu = np.broadcast_to(np.where(np.hypot(x, y) < 26, 0.0, -1000) + 700 * (np.hypot(x, y - 13) < 5), tall.shape)
    scanner = torchmar.Scanner(beam, tall, torchmar.DataFormat(kind="counts", kvp=110, photons=1e6))
    made = torchmar.simulate(hu, scanner, refinement=1, **{"implant": PINS} if metal else {"implants": "none"})
    scanner = torchmar.Scanner(beam, GRID, made.scanner.data)
    return torchmar.Scan(made.sinogram, scanner, made.truth_hu[18:30], made.truth_metal[18:30])


def method(scanned, grid=GRID, **settings):
    return torchmar.make_method(torchmar.Projector(scanned.scanner.geometry, grid), scanned.scanner.data, **settings)


def volume(scanned, grid=GRID, **settings):
    module = method(scanned, grid, **settings)
    return module.to_hu(module(torch.as_tensor(scanned.sinogram))).numpy()


def error(hu, scanned, radius_mm=22, part=...):
    """In the water, clear of the metal and of the bone's edge."""
    x, y = GRID.coordinates_mm()
    near = torch.nn.functional.max_pool3d(torch.as_tensor(scanned.truth_metal)[None], 5, 1, 2)[0].numpy() > 0
    water = (np.hypot(x, y) < radius_mm) & (np.hypot(x, y - 13) > 8) & ~near
    return np.sqrt(np.mean(np.square(hu - scanned.truth_hu[part])[water[part]]))


@pytest.mark.parametrize(
    ("name", "share"), [("li", 0.4), ("nmar", 0.4), ("auto", 0.2), ("wpsart-tv", 0.6), ("wpsart-pics", 0.6)]
)
def test_each_method_clears_the_streaks_up_to_the_last_slice(name, share):
    scanned = scan(cone())
    hu = volume(scanned, method=name, metal="steel", iterations=12, prior_iterations=6, subsets=8)
    plain = volume(scanned, method="fbp")
    assert error(hu, scanned) < share * error(plain, scanned)
    assert error(hu[:1], scanned, part=slice(1)) < error(plain, scanned)
    assert ((hu > 3000) & (scanned.truth_metal > 0.5)).sum() > 0.7 * (scanned.truth_metal > 0.5).sum()


@pytest.mark.parametrize("name", ["nmar", "auto"])
def test_a_body_wider_than_the_detector_with_metal_outside_the_field(name):
    tall, small = GRID.replace(size=48, pixel_mm=3, slices=16, slice_mm=3), GRID.replace(size=48, slices=6)
    body = np.broadcast_to(np.where(np.hypot(*tall.coordinates_mm()) < 60, 0.0, -1000), tall.shape)
    beam = cone(rows=10, bins=50, source_to_center_mm=300, source_to_detector_mm=450)
    data, rod = torchmar.DataFormat(kind="counts", kvp=110, photons=1e6), PINS[1] | {"center_mm": (48, -10, 0)}
    scanned = torchmar.simulate(body, torchmar.Scanner(beam, tall, data), implant=[rod])
    inside = np.hypot(*small.coordinates_mm()) < 33
    spreads = [volume(scanned, small, method=each, iterations=6)[:, inside].std() for each in (name, "fbp")]
    assert spreads[0] < 0.5 * spreads[1]


def test_an_ignored_view_does_not_widen_the_trace():
    scanned, lost = scan(cone()), np.arange(64)[:, None, None] + np.zeros((16, 44)) == 9
    module, readings = method(scanned, method="li"), torch.as_tensor(scanned.sinogram)
    assert module.run(readings, ignore_rays=lost).trace[9].sum() < 1.3 * module.run(readings).trace[9].sum()


def test_a_thin_slab_is_that_part_of_the_volume():
    scanned = scan(cone(rows=40))
    result = method(scanned, GRID.replace(slices=2), method="nmar").run(torch.as_tensor(scanned.sinogram))
    assert result.trace.shape == scanned.sinogram.shape
    whole = method(scanned, method="nmar")(torch.as_tensor(scanned.sinogram))
    assert (result.image - whole[5:7]).abs().median() < 1e-3


@pytest.mark.parametrize("name", ["nmar", "wpsart-pics", "auto"])
def test_a_helix_has_no_fdk_but_the_other_methods_run(name):
    scanned = scan(cone(views=160, arc_deg=1080, rows=8, feed_mm=10))
    with pytest.raises(torchmar.InputError, match="helix"):
        method(scanned, method="fbp")
    hu = volume(scanned, method=name, metal="steel", iterations=8, prior_iterations=6, subsets=8)
    assert error(hu, scanned) < 0.5 * error(volume(scan(cone()), method="fbp"), scanned)


def test_a_trace_is_bridged_the_short_way_across():
    rows, bins = torch.meshgrid(torch.arange(20.0), torch.arange(40.0), indexing="ij")
    views = torch.stack([(bins / 3).sin() + 0.1 * rows, (rows / 2).sin() + 0.1 * bins, 0.1 * rows])
    trace = torch.stack([(abs(rows - 9) < 2) & (abs(bins - 20) < 17), abs(bins - 20) < 3, rows < 0])
    lost = views.masked_fill(trace, torch.inf)
    both, along_bins = torchmar.LI(rows=True)(lost, trace), torchmar.LI()(lost, trace)
    assert (both - views)[0].abs().sum() < 0.05 * (along_bins - views)[0].abs().sum()
    torch.testing.assert_close(both[1:], views[1:], atol=1e-3, rtol=0)
    tracked = torchmar.LI(rows=True)(views.clone().requires_grad_(), trace)
    torch.testing.assert_close(tracked, torchmar.LI(rows=True)(views, trace))


def test_a_lost_view_is_filled_from_its_neighbours():
    views = torch.arange(4.0)[:, None, None].expand(4, 3, 5)
    torch.testing.assert_close(torchmar.LI(rows=True)(views.masked_fill(views == 2, 99), views == 2), views)


def test_a_batch_gives_what_each_scan_gives_alone_and_passes_gradients():
    readings = torch.stack([torch.as_tensor(scan(cone(), metal).sinogram) for metal in (True, False)])
    module = method(scan(cone()), iterations=2)
    volumes = module(readings.requires_grad_())
    volumes[0, 6, 18:22, 18:22].sum().backward()
    assert (volumes[0] - module(readings[0].detach())).abs().mean() < 1e-3
    assert readings.grad[0].abs().sum() > 0
    assert readings.grad.isfinite().all()
    assert not readings.grad[1].any()


class Memory(dict):
    def load(self, slot):
        return self.get(slot)

    def save(self, slot, state, *, last):
        self[slot] = {name: each.clone() for name, each in state().items()}


@pytest.mark.parametrize("name", ["auto", "wpsart-pics"])
def test_a_stopped_run_goes_on_to_the_same_volume(name):
    module = method(scan(cone()), method=name, iterations=4, prior_iterations=2, subsets=4)
    readings, store, seen = torch.as_tensor(scan(cone()).sinogram), Memory(), []

    def stop(iteration):
        if iteration.number == 2 and iteration.stage in ("through", "final"):
            raise KeyboardInterrupt

    with checkpoints.keeping(store), pytest.raises(KeyboardInterrupt):
        module(readings, callback=stop)
    with checkpoints.keeping(store):
        resumed = module(readings, callback=lambda iteration: seen.append(iteration.number))
    assert seen == [3, 4]
    torch.testing.assert_close(resumed, module(readings))


def test_a_wire_too_thin_for_a_deep_shadow_is_kept_and_does_no_harm():
    projector, truth = torchmar.Projector(cone().scaled(0.3), GRID.scaled(0.3)), torch.zeros(GRID.shape)
    truth[:, 8:32, 8:32], truth[3:9, 18:20, 18:20] = 0.2, 2.0
    result = torchmar.make_method(projector, iterations=8).run(projector(truth))
    assert result.metal[4:8, 18:20, 18:20].all()
    assert (result.image - truth)[2:10, 10:30, 10:15].abs().max() < 0.01


def test_a_soft_beam_does_not_make_titanium_look_dense():
    beam, data = cone().scaled(0.4), torchmar.DataFormat(kind="counts", kvp=45, aluminium_mm=1, photons=1e6)
    grid = GRID.scaled(0.4)
    hu = np.broadcast_to(np.where(np.hypot(*grid.coordinates_mm()) < 10, 0.0, -1000), grid.shape)
    pin = {"center_mm": (3, 0, 0), "radii_mm": (1.5, 1.5), "length_mm": 30, "elevation_deg": 80, "metal": "titanium"}
    scanned = torchmar.simulate(hu, torchmar.Scanner(beam, grid, data), implant=[pin], noise=False)
    result = method(scanned, grid, iterations=8).run(torch.as_tensor(scanned.sinogram))
    assert result.estimates["metal_like"] == "titanium"
    assert result.metal.sum() == pytest.approx(scanned.truth_metal.sum(), rel=0.25)


def test_streaks_between_gold_seeds_are_no_seeds_and_the_true_ones_are_bright():
    grid = torchmar.VolumeGrid(size=56, pixel_mm=1, slices=8, slice_mm=1)
    beam = cone(views=48, rows=14, bins=76, row_mm=1.2, bin_mm=1.2)
    hu = np.broadcast_to(np.where(np.hypot(*grid.coordinates_mm()) < 26, 0.0, -1000), grid.shape)
    seed = {"radii_mm": (0.5, 0.5), "length_mm": 4, "elevation_deg": 90, "metal": "gold"}
    seeds = [seed | {"center_mm": (x + y / 30, y + x / 40, 0)} for x in (-14, 0, 14) for y in (-10, 10)]
    data = torchmar.DataFormat(kind="counts", kvp=120, photons=2e5)
    scanned = torchmar.simulate(hu, torchmar.Scanner(beam, grid, data), implant=seeds)
    found, plain = volume(scanned, grid, iterations=4), volume(scanned, grid, method="fbp")
    far = ndimage.distance_transform_edt(scanned.truth_metal == 0) > 2
    assert (plain[far] > 3000).sum() > 100
    assert found[far].max() < 1000
    labels, count = ndimage.label(scanned.truth_metal > 0)
    peaks, of_fdk = (np.array(ndimage.maximum(each, labels, range(1, count + 1))) for each in (found, plain))
    assert (peaks > 0.5 * of_fdk).all()


def test_the_glow_around_a_screw_is_not_drawn_as_metal_but_a_lost_wire_is():
    distance = (torch.arange(41.0) - 14).abs()
    profile = torch.where(distance <= 2, 4.0, 3.0 * 0.88**distance)
    profile[36] = 2.0
    fdk = profile.expand(1, 9, 9, -1)
    screw, tissue = (distance <= 2).expand_as(fdk), torch.full_like(fdk, 0.2)
    found = FoundMetal(fdk, fdk > 0.8, torch.empty(0), 0.8)
    metal, _ = cones.limited_by_fdk(screw, 3.8 * screw, tissue, found)
    assert found.mask[0, 4, 4].sum() > 20
    assert metal[0, 4, 4].nonzero().flatten().tolist() == [12, 13, 14, 15, 16, 36]


def test_rays_through_titanium_screws_give_back_some_of_the_bone_between_them():
    """Every ray that crosses the bridge lengthwise also crosses both screws."""
    x, y = GRID.coordinates_mm()
    bridge = (np.abs(x) < 7) & (np.abs(y) < 2) & (np.abs(GRID.heights_mm())[:, None, None] < 2)
    hu = np.where(np.hypot(x, y) < 26, 0.0, -1000) + 900 * bridge
    screws = [{"center_mm": (side, 0, 0), "radii_mm": (3, 3), "length_mm": 30, "angle_deg": 90} for side in (-11, 11)]
    scanner = torchmar.Scanner(cone(), GRID, torchmar.DataFormat(kind="counts", kvp=110, photons=1e6))
    scanned = torchmar.simulate(hu, scanner, implant=[each | {"metal": "titanium"} for each in screws])
    used, ignored = (volume(scanned, iterations=16, metal_rays=rays) for rays in ("auto", "ignore"))
    assert used[bridge].mean() > ignored[bridge].mean() + 80
