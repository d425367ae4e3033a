import ast
import inspect

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import beam

FAN = {"views": 10, "bins": 20, "bin_mm": 1.0, "source_to_center_mm": 500, "source_to_detector_mm": 900}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source_to_detector_mm": 400}, "measure both from the source"),
        ({"views": 0}, "views = 0"),
        ({"views": True}, "not true"),
        ({"bin_mm": -1}, "bin_mm = -1"),
        ({"bin_mm": float("nan")}, "finite"),
        ({"detector": "curved"}, "'flat' or 'arc'"),
        ({"detector": "arc", "bin_mm": 200}, "under 85°"),
        ({"center_bin": -3}, "not an offset"),
        ({"arc_deg": 0}, "arc_deg is 0"),
        ({"angles_deg": [0, 10]}, "lists 2 angles"),
        ({"angles_deg": list(range(10)), "start_deg": 5}, "not both"),
        ({"bin_size": 1}, "did you mean 'bin"),
        ({"views": 10**6, "bins": 10**4, "bin_mm": 0.01}, "rays"),
    ],
)
def test_an_impossible_beam_names_the_cause(change, message):
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.FanBeam(**FAN | change)


def test_a_source_inside_the_image_is_refused():
    with pytest.raises(torchmar.InputError, match="passes through the image"):
        torchmar.Projector(torchmar.FanBeam(**FAN), torchmar.ImageGrid(size=512, pixel_mm=2))


def test_descriptions_are_frozen_values():
    grid = torchmar.ImageGrid(size=np.int64(8), pixel_mm=np.float32(2))
    assert {grid} == {torchmar.ImageGrid(size=[8, 8], pixel_mm=2.0)}
    with pytest.raises(ValueError, match="frozen"):
        grid.pixel_mm = 1


def test_angles_follow_the_contract():
    clockwise = beam("flat", views=4, start_deg=90, arc_deg=-360)
    np.testing.assert_allclose(np.degrees(clockwise.view_angles()), [90, 0, -90, -180])
    listed = beam("flat", angles_deg=torch.tensor([5.0, 1.0, 7.0]))
    assert listed.views == 3
    np.testing.assert_allclose(np.degrees(listed.view_angles()), [5, 1, 7])


@pytest.mark.parametrize(
    "name", ["ParallelBeam", "FanBeam", "ConeBeam", "ImageGrid", "VolumeGrid", "Implant", "DataFormat"]
)
def test_type_checkers_see_each_field_with_its_default(name):
    record = getattr(torchmar, name)
    body = ast.parse(inspect.getsource(record)).body[0].body
    (declared,) = (node.body[0].args for node in body if isinstance(node, ast.If))
    defaults = zip(declared.kwonlyargs, declared.kw_defaults, strict=True)
    typed = {
        each.arg: ... if default is None else eval(ast.unparse(default), vars(inspect.getmodule(record)))
        for each, default in defaults
    }
    assert typed == {key: ... if field.is_required() else field.default for key, field in record.model_fields.items()}
