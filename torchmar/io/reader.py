"""What the command line says about how to read its input, and how to write it back."""

from dataclasses import dataclass, field

from torchmar.io.descriptions.scanners import Tables, is_cone, merge


@dataclass(frozen=True)
class Reader:
    config: Tables = field(default_factory=dict)
    scanner: Tables = field(default_factory=dict)
    described_by: str | None = None  # the scanner or config file to name in an error
    pixel_mm: float | None = None
    key: str | None = None
    dtype: str | None = None
    flat: str | None = None
    dark: str | None = None
    series: str | None = None
    pattern: str | None = None
    # The repr names an unfinished run, so fields that the first release lacked stay out of it.
    metal_mask: str | None = field(default=None, repr=False)
    ignore_rays: str | None = field(default=None, repr=False)
    binning: int | None = field(default=None, repr=False)
    metal_structure: tuple[str, ...] = field(default=(), repr=False)  # names within ``metal_mask``
    metal_value: str | None = field(default=None, repr=False)  # a material, or a number of HU

    @property
    def describes_scanner(self) -> bool:
        return bool(self.scanner) or "kind" in self.config.get("geometry", {}) or "foreign" in self.config

    @property
    def describes_cone(self) -> bool:
        return is_cone(merge(self.config, self.scanner))
