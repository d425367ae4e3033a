"""Write docs/api.md from the signatures and docstrings of the public names: python scripts/reference.py"""

import ast
import dataclasses
import inspect
import operator
import re
import textwrap
from pathlib import Path
from typing import Any

import torchmar
from torchmar.simulation.detector import Effects
from torchmar.simulation.settings import Simulation
from torchmar.support.description import Description

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
GROUPS = {
    "Correct a scan or an image": "reconstruct correct_image InputError TorchmarWarning TorchmarNote",
    "Scans and their files": "load_scan save_scan load_scanner calibrate register_reader Scan Scanner DataFormat",
    "Geometry": "ParallelBeam FanBeam ConeBeam ImageGrid VolumeGrid",
    "Simulation": "simulate Implant",
    "Data sets": "datasets evaluate",
    "Scores": "metrics",
    "Projection": "Projector FBP",
    "A method as a layer": "make_method ShortAuto Method Result Iteration",
    "A method of your own": "register_method Problem",
    "Metal and its trace": "MetalSegmentation MetalTrace LI NMAR TissuePrior",
    "Iterative reconstruction": "BlockSART Superiorization TotalVariation PriorImagePenalty",
    "Physics": "attenuation Spectrum WaterCorrection PolyenergeticProjector WaterCorrectedProjector",
}
MEMBERS = {  # beside forward; the others serve the package itself
    "ParallelBeam": "shape view_angles bin_positions_mm replace",
    "ConeBeam": "shape vectors fan",
    "ImageGrid": "shape coordinates_mm",
    "VolumeGrid": "shape heights_mm plane",
    "Projector": "adjoint backend_on",
    "ShortAuto": "fit to_hu",
    "Method": "run to_hu solve",
    "metrics": "score flags syndeeplesion aapm rmse psnr ssim dice",
    "datasets": "SimulatedPairs SimulatedPairs.set_epoch SynDeepLesion Scores Scores.mean Scores.table Scores.save",
    "Spectrum": "tube binned",
    "WaterCorrection": "inverse",
}
SETTINGS = {"simulate": [Simulation, Effects]}  # records whose fields a function takes as **settings
INTRODUCTION = """\
<!-- Written by scripts/reference.py. Edit the docstrings, and run it again. -->

# Python reference

Every name of `torchmar.__all__`. For torch-radon's classes in `torchmar.compat.torch_radon`, see
[torch-radon.md](torch-radon.md). [Use it as a layer](layer.md) has examples, and
[Methods](methods.md#settings) the settings.

Lengths are in mm, and attenuation in 1/cm at the reference energy. Images are `(..., H, W)` and sinograms
`(..., views, bins)`. In a cone beam they are volumes `(..., slices, H, W)` and projections `(..., views, rows, bins)`.

Beams, grids, `DataFormat` and `Implant` take keywords only, and cannot be changed: `.replace(...)` gives a checked
copy. A class with `forward` is an `nn.Module`, so call the object itself. A `Beam` is any of the three beams, and a
`Callback` is a function that takes an `Iteration`.
"""
WIDTH = 100


def link(name: str) -> str:
    """To a public name's section. Any other name is only set as code."""
    owner = name.partition(".")[0]
    return f"[`{name}`](#{owner.lower()})" if owner in torchmar.__all__ else f"`{name}`"


def prose(subject: Any) -> str:
    """A docstring in Markdown, with its ``Args:`` as a table."""
    text = re.sub(r":\w+:`([\w.]+)`", lambda found: link(found[1]), inspect.cleandoc(subject.__doc__ or ""))
    text = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text.replace("``", "`"))

    def table(found: re.Match[str]) -> str:
        rows = ["| Argument | Meaning |", "|---|---|"]
        for entry in re.split(r"\n(?=\S)", textwrap.dedent(found[1]).strip()):
            names, _, meaning = " ".join(entry.split()).replace("|", r"\|").partition(": ")
            rows.append(f"| `{names.replace(', ', '`, `')}` | {meaning} |")
        return "\n".join(rows) + "\n"

    return re.sub(r"^Args:\n((?: +.*\n?)+)", table, text, flags=re.MULTILINE).strip()


def written_types(subject: Any) -> dict[str, str]:
    """A function's or dataclass's annotations as its source has them. Evaluated, aliases would be spelt out."""
    node = ast.parse(textwrap.dedent(inspect.getsource(subject))).body[0]
    if isinstance(node, ast.ClassDef):
        fields = [each for each in node.body if isinstance(each, ast.AnnAssign)]
        return {ast.unparse(each.target): ast.unparse(each.annotation) for each in fields}
    assert isinstance(node, ast.FunctionDef)
    types = {each.arg: each.annotation for each in ast.walk(node.args) if isinstance(each, ast.arg)}
    return {name: ast.unparse(each) for name, each in (types | {"return": node.returns}).items() if each}


def signature(name: str, subject: Any) -> str:
    if isinstance(subject, property):
        return f"{name}: {written_types(subject.fget)['return']}"
    if inspect.isclass(subject) and issubclass(subject, Description):
        fields = subject.model_fields.items()
        return call(name, ["*", *(key if each.is_required() else f"{key}={each.default!r}" for key, each in fields)])
    is_class = inspect.isclass(subject)
    types = written_types(subject.__init__ if is_class and not dataclasses.is_dataclass(subject) else subject)
    parts: list[str] = []
    for key, each in inspect.signature(subject).parameters.items():
        if each.kind is each.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if key != "self":
            default = "" if each.default is each.empty else f" = {each.default!r}".replace("<factory>", "...")
            default = default.replace("slice(None, None, None)", "slice(None)")
            parts.append(f"{'**' * (each.kind is each.VAR_KEYWORD)}{key}: {types[key]}{default}")
    return call(name, parts, "" if is_class else f" -> {types['return']}")


def call(name: str, parts: list[str], returns: str = "") -> str:
    """On one line if it fits, and else broken between arguments."""
    lines = [f"{name}({', '.join(parts)}){returns}"]
    if len(lines[0]) > WIDTH:
        lines = [f"{name}(", "   "]
        for part in parts:
            if len(lines[-1]) + len(part) + 2 > WIDTH:
                lines.append("   ")
            lines[-1] += f" {part},"
        lines.append(f"){returns}")
    return "\n".join(lines).replace("'", '"')


def entry(name: str, subject: Any) -> list[str]:
    return [f"```py\n{signature(name, subject)}\n```", prose(subject)]  # "python" would be run as an example


def section(name: str) -> list[str]:
    subject = getattr(torchmar, name)
    has_signature = not inspect.ismodule(subject) and not (inspect.isclass(subject) and issubclass(subject, Exception))
    blocks = [f"### {name}", *(entry(name, subject) if has_signature else [prose(subject)])]
    for member in ["forward"] * hasattr(subject, "forward") + MEMBERS.get(name, "").split():
        blocks += entry(f"{name}.{member}", operator.attrgetter(member)(subject))
    for record in SETTINGS.get(name, []):
        blocks.append(f"**`{record.__name__}`.** {prose(record)}")
    return blocks


def page() -> str:
    contents = [f"| {title} | {', '.join(map(link, names.split()))} |" for title, names in GROUPS.items()]
    blocks = [INTRODUCTION.strip(), "\n".join(["| Topic | Names |", "|---|---|", *contents])]
    for title, names in GROUPS.items():
        blocks += [f"## {title}", *(block for name in names.split() for block in section(name))]
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
