"""Find the pictures in a folder, and pair images with their labels by name."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..errors import CAGError

EXTENSIONS = frozenset('.png .jpg .jpeg .jpe .jfif .tif .tiff .bmp .ppm .pgm .pbm .pnm .webp .gif'.split())
_UNREADABLE = frozenset('.heic .heif .avif .jp2 .jxl .exr .dng .dcm .tga'.split())


def list_pictures(folder: Path, faults: list[str], skip: Path | None = None) -> list[str]:
    """Sorted relative names, from subfolders too, without hidden files or the folder ``skip``."""
    if not folder.is_dir():
        faults.append(f'{folder}: no such folder. Put the data there, or correct the path (data_root, $CAG_DATA).')
        return []
    names = []
    for root, folders, files in os.walk(folder, followlinks=True, onerror=lambda error: faults.append(str(error))):
        barred = {path.resolve() for path in (Path(root), *Path(root).parents, *([skip] if skip else []))}
        folders[:] = [
            name
            for name in folders
            if not name.startswith(('.', '__MACOSX')) and Path(root, name).resolve() not in barred
        ]
        for name in (name for name in files if not name.startswith('.')):
            extension = os.path.splitext(name)[1].lower()
            if extension in EXTENSIONS:
                names.append(os.path.relpath(os.path.join(root, name), folder))
            elif extension in _UNREADABLE:
                faults.append(f'{Path(root, name)}: {extension} files cannot be read. Convert it to PNG, or move it.')
    if not names:
        faults.append(
            f'{folder}: the folder is empty of images (PNG, JPEG, TIFF, BMP, PPM, WebP, GIF). Check the path.'
        )
    return sorted(names)


def stem(name: str) -> str:
    # macOS stores accents decomposed, so equal-looking names can differ.
    return unicodedata.normalize('NFC', os.path.splitext(name)[0])


def infer_label_suffix(images: Sequence[str], labels: Sequence[str], folder: Path) -> str:
    """The ending, such as ``_mask``, that turns the most image names into label names."""
    stems = {stem(name) for name in images}
    shared = set(images) if images is labels else set()
    votes: Counter[str] = Counter()
    for name in labels:
        label = stem(name)
        cuts = [match.start() for match in re.finditer(r'[-_. ]', label)] + ([] if name in shared else [len(label)])
        votes.update(label[cut:] for cut in cuts if label[:cut] in stems)
    ranked = votes.most_common(2)
    if len(ranked) == 2 and ranked[0][1] == ranked[1][1] and votes[''] < ranked[0][1]:
        raise CAGError(
            f'{folder}: the labels could be those ending in {ranked[0][0]!r} or in {ranked[1][0]!r}. '
            'Say which (label_suffix; --label-suffix).'
        )
    return '' if not ranked or votes[''] == ranked[0][1] else ranked[0][0]


def pair_labels(
    image_dir: Path, label_dir: Path, faults: list[str], image_suffix: str, label_suffixes: Sequence[str] | None
) -> list[tuple[str, str]]:
    """(image, label) names. Of several ``label_suffixes``, the first that has a file is taken."""
    images = list_pictures(image_dir, faults, skip=label_dir)
    one_folder = image_dir.resolve() == label_dir.resolve()
    labels = images if one_folder else list_pictures(label_dir, faults, skip=image_dir)
    if not labels:
        return []
    suffixes = label_suffixes or [infer_label_suffix(images, labels, label_dir)]
    if one_folder:
        if '' in suffixes:
            raise CAGError(f'{image_dir} holds both images and labels, so label names need an ending such as _mask.')
        images = [name for name in images if not stem(name).endswith(tuple(suffixes))]
    labels_by_stem = defaultdict(list)
    for name in labels:
        labels_by_stem[stem(name)].append(name)
    pairs = []
    seen: dict[str, str] = {}
    for image in images:
        base = stem(image).removesuffix(image_suffix)
        found = next((labels_by_stem[base + suffix] for suffix in suffixes if base + suffix in labels_by_stem), [])
        if seen.setdefault(base, image) != image:
            faults.append(f'{image_dir / image}: would share a label with {seen[base]}. Rename or remove one.')
        elif not found:
            wanted = label_dir / f'{base}{suffixes[0]}.png'
            faults.append(f'{image_dir / image}: its label {wanted} is missing. Add it, or remove the image.')
        elif len(found) > 1:
            faults.append(f'{image_dir / image}: has two labels, {found[0]} and {found[1]}. Remove one.')
        else:
            pairs.append((image, found[0]))
    return pairs
