"""Find the pictures in a folder, and pair images with their labels by name."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from ..errors import CAGError
from .pairing import match_by_parts, words

EXTENSIONS = frozenset('.png .jpg .jpeg .jpe .jfif .tif .tiff .bmp .ppm .pgm .pbm .pnm .webp .gif'.split())
_UNREADABLE = frozenset('.heic .heif .avif .jp2 .jxl .exr .dng .dcm .tga'.split())


# A folder that holds this file has `predict`'s output in these subfolders, which is never input.
PREDICTIONS_MARKER, PREDICTION_FOLDERS = '.mmseg-cag-predictions', ('labels', 'overlays')


def list_pictures(
    folder: Path, faults: list[str], skip: Path | None = None, extensions: Collection[str] = EXTENSIONS
) -> list[str]:
    """Sorted relative names, from subfolders too, without hidden files, predictions or the folder ``skip``."""
    if not folder.is_dir():
        faults.append(f'{folder}: no such folder. Put the data there, or correct the path (data_root, $CAG_DATA).')
        return []
    names = []
    for root, folders, files in os.walk(folder, followlinks=True, onerror=lambda error: faults.append(str(error))):
        barred = {path.resolve() for path in (Path(root), *Path(root).parents, *([skip] if skip else []))}
        if PREDICTIONS_MARKER in files:
            barred |= {Path(root, name).resolve() for name in PREDICTION_FOLDERS}
        folders[:] = [
            name
            for name in folders
            if not name.startswith(('.', '__MACOSX')) and Path(root, name).resolve() not in barred
        ]
        for name in (name for name in files if not name.startswith('.')):
            extension = os.path.splitext(name)[1].lower()
            if extension in extensions:
                names.append(os.path.relpath(os.path.join(root, name), folder))
            elif extension in _UNREADABLE and '.png' in extensions:
                faults.append(f'{Path(root, name)}: {extension} files cannot be read. Convert it to PNG, or move it.')
    if not names:
        faults.append(
            f'{folder}: the folder is empty of images (PNG, JPEG, TIFF, BMP, PPM, WebP, GIF). Check the path.'
        )
    return sorted(names)


def without_masks(names: Sequence[str], mask_words: Collection[str]) -> list[str]:
    return [name for name in names if not mask_words or words(stem(name)).isdisjoint(mask_words)]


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
    image_dir: Path,
    label_dir: Path,
    faults: list[str],
    image_suffix: str,
    label_suffixes: Sequence[str] | None,
    mask_words: Collection[str] = (),
    partial: bool = False,
) -> list[tuple[str, str]]:
    """(image, label) names. Of several ``label_suffixes``, the first that has a file is taken.

    Files in ``image_dir`` whose names hold one of ``mask_words`` are no images. ``partial`` lets images lack a label.
    """
    found = list_pictures(image_dir, faults, skip=label_dir)
    images = without_masks(found, mask_words)
    if image_dir.resolve() != label_dir.resolve():
        labels = list_pictures(label_dir, faults, skip=image_dir)
    elif len(images) < len(found):
        labels = sorted(set(found) - set(images))
    else:
        labels = images
        label_suffixes = label_suffixes or [infer_label_suffix(images, labels, label_dir)]
        if images and '' in label_suffixes:
            raise CAGError(f'{image_dir} holds both images and labels, so label names need an ending such as _mask.')
        images = [name for name in images if not stem(name).endswith(tuple(label_suffixes))]
    if not labels:
        return []
    return match_names(image_dir, images, label_dir, labels, faults, image_suffix, label_suffixes, partial)


def match_names(
    image_dir: Path,
    images: Sequence[str],
    label_dir: Path,
    labels: Sequence[str],
    faults: list[str],
    image_suffix: str = '',
    label_suffixes: Sequence[str] | None = None,
    partial: bool = False,
) -> list[tuple[str, str]]:
    """By an ending that label names add or, where that pairs nothing, by the parts that the names share."""
    suffixes = label_suffixes or [infer_label_suffix(images, labels, label_dir)]
    labels_by_stem = defaultdict(list)
    for name in labels:
        labels_by_stem[stem(name)].append(name)
    bases = [stem(image).removesuffix(image_suffix) for image in images]
    wanted = {base: base + suffix for suffix in suffixes[::-1] for base in bases if base + suffix in labels_by_stem}
    if images and not wanted and len(suffixes) == 1:
        wanted = match_by_parts(bases, list(labels_by_stem), suffixes[0] if label_suffixes else None, label_dir)
    pairs = []
    seen: dict[str, str] = {}
    for image, base in zip(images, bases, strict=True):
        found = labels_by_stem[wanted[base]] if base in wanted else []
        if seen.setdefault(base, image) != image:
            faults.append(f'{image_dir / image}: would share a label with {seen[base]}. Rename or remove one.')
        elif len(found) > 1:
            faults.append(f'{image_dir / image}: has two labels, {found[0]} and {found[1]}. Remove one.')
        elif found:
            pairs.append((image, found[0]))
        elif not partial:
            missing = label_dir / f'{base}{suffixes[0]}{os.path.splitext(labels[0])[1].lower()}'
            faults.append(f'{image_dir / image}: its label {missing} is missing. Add it, or remove the image.')
    return pairs
