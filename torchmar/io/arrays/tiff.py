"""The pages of a TIFF file as one array. tifffile reads what it can of a cut file, so that is checked here."""

import contextlib
import json
import logging
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchmar.io.arrays.stored import Arrays, StoredArray, check_length, mapped, stacked
from torchmar.io.limits import check_loadable
from torchmar.support.errors import InputError

_LARGEST_THUMBNAIL = 0.75  # of the image's longer side, for one that is not marked as such


def list_tiff(path: Path) -> Arrays:
    with _opened(path) as (file, complaints):
        pages = _images(file, complaints)
        first, series = pages[0], max(file.series, key=lambda each: each.size)
        held, promised = len(pages) * first.size, max(_promised(file, first), series.size)
        if len(pages) == 1 and first.is_final and promised > held:  # large stacks list only their first page
            check_length(file.filehandle.size, first.dataoffsets[0] + promised * first.dtype.itemsize)
            held = series.size
        if held < promised:
            raise InputError(
                f"is truncated: it has {len(pages):,} of the {promised // first.size:,} pages that its header lists; "
                "copy it again"
            )
        if series.size == held and series.dataoffset is not None:
            return {"": mapped(path, series.shape, first.dtype.newbyteorder(file.byteorder), series.dataoffset)}
        whole = series.size == held and series.shape[-first.ndim :] == first.shape
        return {"": _paged(path, pages, series.shape[: -first.ndim] if whole else (len(pages),))}


def own_pages(path: Path) -> StoredArray:
    """``(pages, ...)``, whatever the header says of the series that the file is a part of."""
    with _opened(path) as (file, complaints):
        pages = _images(file, complaints)
        return _paged(path, pages, (len(pages),))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, list[str]]]:
    """The file, and what tifffile would have logged about it."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    (logger := logging.getLogger("tifffile")).addFilter(keep)
    try:
        with tifffile.TiffFile(path, is_scanimage=False) as file:  # ScanImage's pages would be guessed, not read
            yield file, complaints
    finally:
        logger.removeFilter(keep)


def _images(file: Any, complaints: list[str]) -> list[Any]:
    """The pages but for thumbnails, all of whose bytes are there."""
    pages = [page.aspage() for page in file.pages]
    file.filehandle.seek(file.pages.next_page_offset or 0)
    following = struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]
    if not pages or following or any("TiffTag 270 " in text for text in complaints):  # 270 is the description
        raise InputError(f"is truncated: it breaks off after {len(pages):,} page(s); copy it again")
    pages += [child.aspage() for page in pages if page.subifds for child in page.pages]
    for page in pages:
        if not page.databytecounts or not all(page.databytecounts) or not all(page.dataoffsets):
            raise InputError("is truncated, or parts of it were never written; copy or export it again")
        check_length(file.filehandle.size, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
    largest = max(pages, key=lambda page: (_longer_side(page), -page.samplesperpixel))
    for page in pages:
        small = _longer_side(page) <= _LARGEST_THUMBNAIL * _longer_side(largest)
        if page.shape != largest.shape and not small and page.samplesperpixel <= largest.samplesperpixel:
            raise InputError(f"has pages of the shapes {largest.shape} and {page.shape}; save each size on its own")
    return [page for page in pages if page.shape == largest.shape]


def _longer_side(page: Any) -> int:
    return max(page.imagewidth, page.imagelength)


def _promised(file: Any, page: Any) -> int:
    """The number of values according to ImageJ's or tifffile's description."""
    if file.is_imagej:
        return int(file.imagej_metadata.get("images", 1)) * page.imagewidth * page.imagelength
    with contextlib.suppress(ValueError, KeyError, TypeError):
        if (shape := json.loads(page.shaped_description)["shape"])[-page.ndim :] == list(page.shape):
            return math.prod(shape)
    return 0


def _paged(path: Path, pages: list[Any], leading: tuple[int, ...]) -> StoredArray:
    offsets, shape = [page.offset for page in pages], pages[0].shape

    def read(number: int) -> np.ndarray:
        check_loadable(shape)
        with _opened(path) as (file, _):
            file.filehandle.seek(offsets[number])  # by its number, a page is found by way of all before it
            try:
                return tifffile.TiffPage(file, number).asarray().reshape(shape)
            except Exception as error:  # tifffile has no one exception for a missing codec
                if isinstance(error, ImportError) or "'imagecodecs'" in str(error):
                    raise InputError("is compressed; to read it, run: pip install imagecodecs") from None
                raise

    return stacked(leading, shape, np.result_type(*{page.dtype for page in pages}), read)
