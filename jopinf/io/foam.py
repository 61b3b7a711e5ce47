"""The reader of OpenFOAM case folders.

VTK reads the fields, but from a temporary copy of the case that consists mostly of links and holds
only what the solver would read. On the case itself, VTK would mistake a backup for its field, and
could not open collated files. `foam_entries` reads the units and the parameters.
"""

import collections
import os
import pathlib
import re
import shutil
import tempfile
import weakref

import numpy as np

from jopinf.errors import format_list, notice
from jopinf.io import foam_entries, meshes
from jopinf.io.atomic import UNFINISHED, discard
from jopinf.io.contents import Contents, make_damage_error

_BACKUP = re.compile(r".*(\.(orig|org|bak|old|save|template|swp)|~)(\.gz)?|\..*")
_TIME = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")
# The start of a block in a collated file, which is its length in bytes and an opening parenthesis.
_BLOCK = re.compile(rb"(?:\s|//[^\n]*\n)*(\d+)\s*\(")
_HEADER = re.compile(rb"FoamFile\s*\{.*?\}", re.S)


def is_case(folder: pathlib.Path) -> bool:
    """Return whether a folder is an OpenFOAM case."""
    return (folder / "system" / "controlDict").is_file()


def get_case_folder(path: pathlib.Path) -> pathlib.Path:
    """Return the folder that a .foam file for ParaView stands for, or else the path itself."""
    return path.parent if path.suffix.lower() in (".foam", ".openfoam") else path


def read_case(folder: pathlib.Path) -> Contents:
    """Read the cell fields of all regions, and the numbers in `constant/*Properties`."""
    view = _CaseView(folder)
    with meshes.catch_read_errors(folder) as pv:
        reader = pv.POpenFOAMReader(view.root / "system" / "controlDict")
        reader.skip_zero_time, reader.cell_to_point_creation = False, False
        reader.case_type = "reconstructed" if view.first_piece == view.root else "decomposed"
        reader.disable_all_patch_arrays()
        for name in reader.patch_array_names:
            region, _, patch = name.strip("/").rpartition("/")
            if patch == "internalMesh" and region in view.regions:
                reader.enable_patch_array(name)

    def load(i: int) -> Contents:
        try:
            # This use of `view` keeps its temporary folder alive for as long as steps can be read.
            with meshes.catch_read_errors(view.case):
                reader.set_active_time_point(i)
                blocks = reader.read()
        except ValueError:
            if i or len(reader.time_values) < 3:
                raise
            # The initial conditions may hold code that only the solver can run.
            return Contents()
        return meshes.convert_blocks(blocks, folder)

    contents = meshes.build_timed_series(folder, reader.time_values, load)
    contents.skipped |= view.skipped
    for name, file in view.list_last_files().items():
        if name in contents.places:
            contents.units[name] = foam_entries.read_unit(file)
        elif name not in ("uniform", "polyMesh"):
            contents.skipped[name] = "no field of cells"
    _add_parameters(folder, contents)
    return contents


def _add_parameters(folder: pathlib.Path, contents: Contents) -> None:
    """Add the numbers in the case's `*Properties` files to `contents`, as scalars.

    If two files disagree on a name, or a field has it too, the name gets its file as a prefix.
    """
    entries: dict[str, foam_entries.Entries] = collections.defaultdict(dict)
    constant = folder / "constant"
    for file in sorted([*constant.glob("*Properties"), *constant.glob("*/*Properties")]):
        for name, value in foam_entries.read_numbers(file).items():
            entries[name][file.relative_to(constant).as_posix()] = value
    for name, values in entries.items():
        is_unambiguous = len(set(values.values())) == 1 and name not in contents.arrays
        for file_name, value in values.items():
            key = name if is_unambiguous else f"{file_name}/{name}"
            if value is None:
                contents.skipped[key] = "computed by the solver; give its value"
            else:
                contents.arrays[key] = np.array(value)


class _CaseView:
    """A temporary folder that presents a case in the form that VTK reads correctly.

    A case may hold its results whole, decomposed into `processorN` folders, or collated in
    `processorsN` folders. The view shows the form that has the most times. It is removed when this
    object is garbage-collected.

    Attributes:
        case: The real case folder.
        root: The temporary folder.
        first_piece: The folder `processor0` in the view, or `root` if the case is whole.
        regions: The regions that have fields at the last time. The main mesh has an empty name.
        skipped: The backups and the regions that are left out, each with the reason.
    """

    def __init__(self, case: pathlib.Path) -> None:
        self.case, self.root = case, pathlib.Path(tempfile.mkdtemp(prefix="jopinf-"))
        UNFINISHED.add(self.root)
        weakref.finalize(self, discard, self.root)
        self.skipped: dict[str, str] = {}

        layouts = [[case], sorted(case.glob("processor[0-9]*"))]
        collated = collections.defaultdict(list)
        for path in sorted(case.glob("processors[0-9]*")):
            collated[path.name.partition("_")[0]].append(path)
        layouts = [layout for layout in [*layouts, *collated.values()] if layout]
        chosen = max(layouts, key=lambda layout: len(_find_time_folders(layout[0])))
        times = _find_time_folders(chosen[0])
        for first, *_ in layouts:
            if others := sorted(_find_time_folders(first).keys() - times.keys()):
                notice(
                    f"left out the times {format_list((f'{t:g}' for t in others), 6)} in {first}, "
                    f"as {chosen[0]} has more; run reconstructPar to read all."
                )

        _link(case / "system", self.root / "system")
        self.first_piece = self.root if chosen == [case] else self.root / "processor0"
        _link(case / "constant", self.root / "constant")
        for source in chosen:
            target = self.root if source == case else self.root / source.name
            for name in [*(path.name for path in _find_time_folders(source).values()), "constant"]:
                if source.name.startswith("processors"):
                    self._split_collated(source, name)
                elif not (target / name).exists():
                    self._mirror(source / name, target / name)
        self._last = self.first_piece / times[max(times)].name if times else self.first_piece / "0"
        regions = [path.parent.name for path in self.first_piece.glob("constant/*/polyMesh")]
        self.regions = [name for name in ("", *regions) if _list_files(self._last / name)]
        idle = [name for name in ("", *regions) if name not in self.regions and self.regions]
        self.skipped |= {name or "the unsplit mesh": "a region without fields" for name in idle}

    def list_last_files(self) -> dict[str, pathlib.Path]:
        """Return the files of the last time, and any folder of particles, by name."""
        files = [file for name in self.regions for file in _list_files(self._last / name)]
        clouds = self._last.glob("lagrangian")
        return {file.name.removesuffix(".gz"): file for file in [*files, *clouds]}

    def _mirror(self, source: pathlib.Path, target: pathlib.Path) -> None:
        """Recreate a folder in the view with links to its files, but without backups."""
        target.mkdir(parents=True)
        names = {path.name.removesuffix(".gz") for path in source.glob("*")}
        for path in source.glob("*"):
            name = path.name
            if path.is_dir():
                self._mirror(path, target / name)
                continue
            if ".orig" in name and name.removesuffix(".gz").removesuffix(".orig") not in names:
                # The solver falls back on NAME.orig if there is no file NAME.
                name = name.replace(".orig", "")
            elif _BACKUP.fullmatch(name):
                self.skipped[path.relative_to(self.case).as_posix()] = "a backup"
                continue
            # The solver identifies a field by its file's name, but VTK by the `object` in its
            # header.
            object_entry = re.search(r"\bobject\s+([^\s;]+)\s*;", foam_entries.read_head(path))
            if object_entry and object_entry[1] != name and path.suffix != ".gz":
                text = path.read_bytes().replace(
                    object_entry[0].encode(), f"object {name};".encode(), 1
                )
                (target / name).write_bytes(text)
            else:
                _link(path, target / name)

    def _split_collated(self, source: pathlib.Path, name: str) -> None:
        """Write the collated files of the folder `source/name` as one file for each processor."""
        # A folder such as processors8_4-7 holds the pieces from number 4 on.
        offset = re.search(r"_(\d+)-", source.name)
        first_number = int(offset[1]) if offset else 0
        for path in (path for path in (source / name).rglob("*") if path.is_file()):
            for piece, block in enumerate(_read_collated_blocks(path), first_number):
                target = self.root / f"processor{piece}" / path.relative_to(source)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(block)


def _read_collated_blocks(path: pathlib.Path) -> list[bytes]:
    """Return each processor's block of a collated file as a complete file.

    At most the first block has a header, which is added to the others. A file that is not collated
    gives an empty list.
    """
    raw = path.read_bytes()
    outer = _HEADER.search(raw)
    if outer is None or b"decomposedBlockData" not in outer[0]:
        return []
    blocks, position = [], outer.end()
    while match := _BLOCK.match(raw, position):
        position = match.end() + int(match[1]) + 1
        if position > len(raw):
            raise make_damage_error(path, "a block is incomplete")
        blocks.append(raw[match.end() : position - 1])
    inner = _HEADER.search(blocks[0][:4096]) if blocks else None
    # Later versions of OpenFOAM keep the pieces' format and class in the outer header.
    header = re.sub(rb"(?<!data\.)\b(format|class)\s[^;]*;", b"", outer[0]).replace(b"data.", b"")
    header = inner[0] if inner else header
    return [block if _HEADER.search(block[:4096]) else header + b"\n" + block for block in blocks]


def _find_time_folders(folder: pathlib.Path) -> dict[float, pathlib.Path]:
    """Return the time folders within a folder, by their times."""
    folders = [path for path in folder.glob("*") if _TIME.fullmatch(path.name) and path.is_dir()]
    return {float(path.name): path for path in folders}


def _list_files(folder: pathlib.Path) -> list[pathlib.Path]:
    return sorted(path for path in folder.glob("*") if path.is_file())


def _link(source: pathlib.Path, target: pathlib.Path) -> None:
    """Make `target` a symbolic link to `source`, or else a copy of it."""
    try:
        target.symlink_to(os.path.abspath(source), source.is_dir())
    except OSError:
        # Windows allows links only with a special permission.
        if source.is_dir():
            shutil.copytree(source, target)
        else:
            shutil.copyfile(source, target)
