"""Which of a file's arrays is the scan, and which flat fields, dark fields and angles are that scan's own."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence

from torchmar.io.arrays.stored import Arrays, StoredArray
from torchmar.support.errors import InputError, suggest

_WHEN = "_(pre|post|before|after|start|end)"
_ROLES = {
    "flat": rf"(data_)?(flat|white)s?(_fields?)?({_WHEN})?|bright_field",
    "dark": rf"(data_)?darks?(_fields?)?({_WHEN})?",
    "angles": "theta|rotation_angles?",
    "image_key": "image_key",
    "image_key_control": "image_key_control",
}
_FIELDS = ("flat", "dark")
_DATA = re.compile(r"data(_\d+)?|sino.*|proj.*")


class Members:
    """``fits`` says whether a shape could be the scan's. ``taken`` are the names that were given for fields.

    ``top_first`` prefers an array that is in no group.
    """

    def __init__(
        self,
        held: Arrays,
        key: str | None,
        fits: Callable[[tuple[int, ...]], bool],
        taken: Iterable[str],
        wanted: str,
        *,
        top_first: bool = False,
    ) -> None:
        self._held, self._fits = held, fits
        self.notes: list[str] = []
        self._names: dict[StoredArray, list[str]] = {}
        for name, array in held.items():
            self._names.setdefault(array, []).append(name)
        fields = [held[name] for given in taken for name in self._called(given)]
        self._scans = [
            array for array, names in self._names.items() if array not in fields and not any(map(_role, names))
        ]
        self.name = "" if "" in held else self._choose(key, wanted, top_first)
        self.array = held[self.name]

    def named(self, given: str) -> StoredArray | None:
        """The array of that name, or the scan's own among those whose names end so."""
        names = self._called(given)
        if len(names) > 1 or (names and names[0] != self._spelt(given)):
            names = self._nearest(names, f"'{given}'", "give its whole name")
        return self._held[names[0]] if names else None

    def own(self, role: str) -> dict[str, StoredArray]:
        """The scan's array in one of ``_ROLES``, by its last name. Fields from before and after the scan are two."""
        names = [name for name in self._held if _role(name) == role and self._held[name] is not self.array]
        names = [name for name in names if self._held[name].shape or self._held[name].fault or role in _FIELDS]
        cure = f"name one with --{role}" if role in _FIELDS else "list angles_deg, or keep one scan to a file"
        own = self._nearest(names, f"the {role}", cure, shared=role not in _FIELDS)
        if names and not own:
            self.notes.append(f"left out the file's {role}{' field' * (role in _FIELDS)}, as being another scan's")
        timed = [name for name in own if re.search(f"{_WHEN}$", _leaf(name))]
        return {_leaf(name): self._held[name] for name in [name for name in own if name not in timed][:1] + timed}

    def _spelt(self, key: str) -> str:
        return key if (key := key.strip("/")) in self._held else re.sub(r"[.{(]", "/", re.sub("[})]", "", key))

    def _called(self, given: str) -> list[str]:
        if (name := self._spelt(given)) in self._held:
            return [name]
        return [whole for whole in self._held if whole.endswith(f"/{name}")]

    def _choose(self, key: str | None, wanted: str, top_first: bool) -> str:
        held, names = self._held, list(self._held)
        if key is not None:
            if (spelt := self._spelt(key)) in held:
                return spelt
            for name, array in held.items():
                if array.fault and spelt.startswith(f"{name}/"):
                    raise InputError(array.fault)
            within = [name for name in held if f"/{spelt}/" in f"/{name}/" or name.startswith(f"{key.strip('/')}/")]
            if not within and len(self._names) != 1:
                raise InputError(f"has no array '{key}'; name another with --key: {suggest(key, held)}")
            if not within:
                self.notes.append("the file has no array with the name in [data] key, so its only array was read")
            names = within or names
        if len({held[name] for name in names}) == 1:
            return names[0]
        scans = set(self._scans)
        fitting = {held[name]: name for name in reversed(names) if held[name] in scans and self._fits(held[name].shape)}
        found, lost = list(fitting.values())[::-1], [name for name in names if held[name].fault]
        if len(plain := [name for name in found if "/" not in name]) == 1 < len(found) and top_first:
            self.notes.append("read the plain variable, not those in structs or cells; --key picks one of them")
            found = plain
        if len(found) > 1:
            raise InputError(f"has several arrays that could be the sinogram, {found!r:.300}; name one with --key")
        suspects = [name for name in lost if _DATA.fullmatch(_leaf(name)) and not _role(name)]
        if not found and lost:
            raise InputError(str(held[(suspects or lost)[0]].fault))
        if not found:
            listed = ", ".join(f"{name!r} {held[name].shape}" for name in itertools.islice(names, 12))
            raise InputError(
                f"has no array of {wanted}; it holds {listed or 'no plain numbers (pickles are never loaded)'}"
            )
        if suspects and not _DATA.fullmatch(_leaf(found[0])):
            raise InputError(f"{held[suspects[0]].fault}, or name another array with --key")
        if lost:
            self.notes.append(f"left out {len(lost)} link(s) or variable(s) that cannot be read")
        return found[0]

    def _nearest(self, names: list[str], what: str, cure: str, *, shared: bool = False) -> list[str]:
        """``shared`` lets a copy of the data within one NeXus entry have what lies beside the original."""
        mine = self._names[self.array]
        rivals = [
            name
            for array in self._scans
            if array is not self.array
            for name in self._names[array]
            if self._fits(array.shape) or (_leaf(name) == _leaf(self.name) and (len(array.shape) > 1 or array.fault))
            if not (shared and array.shape == self.array.shape and _in_one_entry(name, self.name))
        ]
        own = [name for name in names if is_own(name, mine, rivals)]
        ranks = {name: (max(closeness(name, one) for one in mine), closeness(name, self.name)) for name in own}
        best = [name for name in own if ranks[name] == max(ranks.values())]
        if len({self._held[name] for name in best}) > 1 and len({_group(name) for name in best}) > 1:
            raise InputError(f"has several arrays that could be {what}, {best!r:.300}; {cure}")
        return list({self._held[name]: name for name in best}.values())


def closeness(one: str, other: str) -> int:
    """How many groups or folders two paths are both in."""
    pairs = zip(one.split("/")[:-1], other.split("/")[:-1], strict=False)
    return sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))


def is_own(name: str, mine: Sequence[str], rivals: Sequence[str]) -> bool:
    """Whether a path is no nearer to another scan, nor in a group such as ``exchange1`` beside ``exchange``."""
    depth, nearest = max((closeness(name, one), one) for one in mine)
    forks = {re.sub(r"[\d_]", "", part) for path in (name, nearest) for part in path.split("/")[:-1][depth : depth + 1]}
    twins = len(forks) == 1 and min(name.count("/"), nearest.count("/")) > depth
    return not twins and all(closeness(name, rival) <= depth for rival in rivals)


def _in_one_entry(one: str, other: str) -> bool:
    return one.startswith("entry") and closeness(one, other) > 0


def _leaf(name: str) -> str:
    """The last name, or the group's where that says what its ``data`` are."""
    *groups, leaf = name.lower().split("/")
    telling = leaf == "data" and groups and any(re.fullmatch(_ROLES[role], groups[-1]) for role in _FIELDS)
    return groups[-1] if telling else leaf


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _role(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, _leaf(name))), None)
