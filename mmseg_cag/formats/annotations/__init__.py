"""Labels as annotation tools export them. Pixels that no shape covers are the class ``background``."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import CAGError
from ..listing import list_pictures
from ..stray_masks import looks_like_a_mask
from ..text_files import read_json_file
from .class_masks import ClassMasksExport, group_by_class
from .coco import CocoExport
from .export import Export, Request
from .labelme import LabelmeExport
from .shapes import BACKGROUND, Legend, is_background, is_ignore
from .yolo import YoloExport, label_files

__all__ = ['BACKGROUND', 'Export', 'Legend', 'Request', 'detect_format', 'is_background', 'is_ignore', 'open_export']
FORMATS = ('coco', 'labelme', 'yolo', 'class_masks')


def detect_format(labels: Path, images: Path, classes: Sequence[str]) -> tuple[str | None, Path]:
    """The kind of export at ``labels`` and where it lies. ``None`` is a folder of label maps."""
    if labels.is_file():
        return 'coco', labels
    pages = list_pictures(labels, [], extensions=['.json'])
    pictures = list_pictures(labels, [], skip=images)
    beside_images = labels.resolve() == images.resolve()
    kinds = {name: _json_kind(labels / name) for name in pages[:20]}
    # labelme keeps its files beside the images, or beside copies of them. Label maps made from them come first.
    converted = pictures and not beside_images and looks_like_a_mask(labels / pictures[0])
    if 'labelme' in kinds.values() and not converted:
        return 'labelme', labels
    if beside_images or not pictures:
        coco = [name for name, kind in kinds.items() if kind == 'coco']
        if len(coco) > 1:
            raise CAGError(
                f'{labels} holds several COCO files, {coco[0]} and {coco[1]}. Give the one for these images.'
            )
        if coco:
            return 'coco', labels / coco[0]
        if pages and not pictures:
            return 'labelme', labels  # whose reader says what is wrong with them
        texts = label_files(labels)
        stems = {Path(name).stem for name in pictures}
        if texts and (not pictures or any(Path(name).stem in stems for name in texts)):
            return 'yolo', labels
    return 'class_masks' if group_by_class(labels, images, classes) else None, labels


def _json_kind(path: Path) -> str | None:
    try:
        content = read_json_file(path)
    except CAGError:
        return None
    keys = set(content) if isinstance(content, dict) else set()
    return 'labelme' if 'shapes' in keys else 'coco' if {'images', 'annotations'} <= keys else None


def open_export(
    kind: str, labels: Path, images: Path, classes: Sequence[str], numbered: Sequence[str] | None
) -> Export:
    if kind not in FORMATS:
        raise CAGError(f'label_format is {kind!r}. Use one of {FORMATS}, or leave it out for label maps.')
    if not labels.exists():
        raise CAGError(f'{labels}: no such file or folder. Put the labels there, or correct the path.')
    if kind == 'coco':
        return CocoExport(labels)
    if kind == 'labelme':
        return LabelmeExport(labels)
    return YoloExport(labels, numbered) if kind == 'yolo' else ClassMasksExport(labels, images, classes)
