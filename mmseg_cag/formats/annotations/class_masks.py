"""One mask for each class, in a folder named after the class or with the class in the file's name."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import CAGError
from ..images import header_for, inspect, read_raster
from ..labels import check_size, resize_map
from ..listing import list_pictures, match_names, stem
from .export import Request, parsing
from .shapes import Drawing, Size, is_background


def _cover_mask(path: str, size: Size) -> tuple[np.ndarray, Size]:
    check_size(path, inspect(path)[0], size)
    raster, lossy = read_raster(path), header_for(path).inexact
    levels = raster.pixels[..., : 3 if raster.colour else 1].max(2)
    if lossy:  # its noise would count as objects
        levels = np.where(abs(levels.astype(int) - 128) < 90, levels, (levels > 127) * np.uint8(255))
    top = 255 if lossy else levels.max()
    if ((levels > 0) & (levels < top)).sum() > 4 * (levels == top).sum() and top == 255:
        raise CAGError(
            f'{path}: is mostly shades of grey, so it is not the mask of one class. Save it with two values.'
        )
    # A soft edge is cut at its middle; small numbers count objects, and all are inside.
    return resize_map((levels > (127 if top == 255 else 0)).view(np.uint8), size) > 0, (0, 0)


def group_by_class(folder: Path, image_dir: Path, classes: Sequence[str]) -> dict[str, list[str]]:
    """The mask files of each class, or nothing if ``folder`` is not laid out so."""
    names, images = list_pictures(folder, [], skip=image_dir), list_pictures(image_dir, [], skip=folder)
    by_folder, by_ending = defaultdict(list), defaultdict(list)
    endings = sorted(classes, key=len, reverse=True)
    for name in names:
        first, *rest = Path(name).parts
        by_folder[first if rest else ''].append(name)
        by_ending[next((own for own in endings if re.search(rf'[-_. ]{re.escape(own)}$', stem(name))), '')].append(name)
    mirrored = set(by_folder) & {Path(name).parts[0] for name in images}
    if by_folder and '' not in by_folder and not mirrored and (not classes or set(by_folder) & set(classes)):
        return dict(by_folder)
    by_ending.pop('', None)
    plain = {stem(name) for name in images} - {stem(name) for own in by_ending.values() for name in own}
    extended = all(stem(name)[: -len(own) - 1] in plain for own, files in by_ending.items() for name in files)
    return dict(by_ending) if extended and len(by_ending) > 1 else {}


class ClassMasksExport:
    def __init__(self, folder: Path, image_dir: Path, classes: Sequence[str] = ()) -> None:
        self.folder, self.groups = folder, group_by_class(folder, image_dir, classes)

    def names(self) -> list[str]:
        return sorted(self.groups)

    def drawings(self, request: Request) -> Iterator[tuple[str, Path, Drawing]]:
        masks: dict[str, list[tuple[int, str]]] = defaultdict(list)
        listed = {self.folder / name for names in self.groups.values() for name in names}
        images = [name for name in request.images if request.image_dir / name not in listed]
        legend, classes = request.legend, list(request.legend.classes)
        # Where masks overlap, the class that is listed later lies on top.
        for own in sorted(self.groups, key=lambda own: (not is_background(own), legend.index(own, self.folder / own))):
            folder = self.folder / own if (self.folder / own).is_dir() else self.folder
            names = [str((self.folder / name).relative_to(folder)) for name in self.groups[own]]
            pairs = match_names(request.image_dir, images, folder, names, request.faults, partial=True)
            if stray := sorted(set(names) - {name for _, name in pairs}) if not pairs else []:
                request.faults.append(f'{folder / stray[0]}: fits no image in {request.image_dir}. Rename it.')
            for image, name in pairs:
                masks[image].append((legend.index(own, folder), str(folder / name)))
        for image in images:
            if files := [path for _, path in masks[image]]:
                with parsing(files[0], 'a mask', request.faults):
                    shapes = [(index, partial(_cover_mask, path)) for index, path in masks[image]]
                    yield image, Path(files[0]), Drawing(legend, inspect(files[0])[0], shapes, files[1:])
            elif not request.some:
                request.faults.append(
                    f'{request.image_dir / image}: has no mask for any of {classes} in {self.folder}. Add one, '
                    'blank if need be, or remove the image.'
                )
