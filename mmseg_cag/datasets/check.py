"""Read a dataset's files in parallel, to count them and to find every bad one."""

import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..equations import IGNORE
from ..errors import CAGError
from ..progress import track
from ..storage.files import digest
from .images import ends_properly, open_picture, upright_size
from .labels import check_size, refuse_lossy
from .pseudo_label import relative_names
from .transforms import load_image, load_label

Item = TypeVar('Item')
Result = TypeVar('Result')
Log = Callable[[str], None]
# The quick check decodes about this many pixels of a set; of the other files it reads both ends.
_QUICK_PIXELS = 200_000_000


@dataclass
class Findings:
    images: int
    pixels: np.ndarray  # (decoded labels, classes)
    faults: list[str]


def entries(dataset: Any) -> list[dict[str, Any]]:
    return [dataset.get_data_info(index) for index in range(len(dataset))]


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], title: str, log: Log) -> Iterator[Result]:
    pool = ThreadPoolExecutor(min(16, os.cpu_count() or 1))
    try:
        yield from track(pool.map(work, items), len(items), title, log)
    finally:
        pool.shutdown(cancel_futures=True)


def count_pixels(info: Mapping[str, Any], num_classes: int) -> np.ndarray:
    """The pixels of each class in one label file."""
    labels = load_label(info)
    counts = np.bincount(labels.ravel(), minlength=256)
    unknown = [value for value in np.flatnonzero(counts).tolist() if value >= num_classes and value != IGNORE]
    if unknown or labels.ndim != 2:
        what = f'unknown label value {unknown[0]}' if unknown else 'several channels'
        raise CAGError(f'{info["seg_map_path"]}: {what}. Convert it, or use FolderDataset with label_values.')
    return counts[:num_classes]


def _check_entry(info: Mapping[str, Any], num_classes: int, decode: bool) -> tuple[np.ndarray | None, list[str]]:
    counts, size, faults = None, None, []
    try:
        with open_picture(info['img_path']) as picture:
            size, whole = upright_size(picture), ends_properly(info['img_path'], picture)
        if decode or not whole:
            size = load_image(info).shape[:2]
    except CAGError as error:
        faults.append(str(error))
    if path := info.get('seg_map_path'):
        try:
            with open_picture(path) as picture:
                refuse_lossy(path, picture)
                label_size = upright_size(picture)
                if decode or not ends_properly(path, picture):
                    counts = count_pixels(info, num_classes)
            check_size(path, label_size, size or label_size)
        except CAGError as error:
            faults.append(str(error))
    return counts, faults


def check_dataset(dataset: Any, title: str, log: Log, quick: bool = False, part: slice = slice(None)) -> Findings:
    """Check the entries in ``part``. ``quick`` decodes only an even sample of a large set."""
    infos, num_classes = entries(dataset), len(dataset.metainfo.get('classes', ()))
    faults = list(getattr(dataset, 'faults', []))
    if not infos and not faults:
        faults.append(f'The {title} set is empty. Check its data_root, data_prefix and file suffixes.')
    stride = 1
    if quick and infos:
        try:
            with open_picture(infos[0]['img_path']) as picture:
                stride += picture.width * picture.height * len(infos) // _QUICK_PIXELS
        except CAGError:
            stride = len(infos)  # the check below reports this file

    def check(index: int) -> tuple[np.ndarray | None, list[str]]:
        return _check_entry(infos[index], num_classes, decode=index % stride == 0)

    results = list(in_threads(check, range(len(infos))[part], f'Checking {title}', log))
    pixels = [counts for counts, _ in results if counts is not None]
    faults += [fault for _, found in results for fault in found]
    return Findings(len(infos), np.array(pixels, np.int64).reshape(len(pixels), num_classes), faults)


def _file_mark(path: str) -> tuple[int, int]:
    with open(path, 'rb') as file:
        size = os.fstat(file.fileno()).st_size
        # A PNG ends with a checksum of all its pixels.
        file.seek(max(size - 1024, 0) if file.read(4) == b'\x89PNG' else 0)
        return size, zlib.crc32(file.read())


def data_digest(dataset: Any, log: Log) -> str:
    """Changes with the files' names, contents or label mapping, but not when the folder is moved or copied."""
    infos = entries(dataset)
    paths = [info[key] for info in infos for key in ('img_path', 'seg_map_path') if key in info]
    meanings = sorted(
        {repr([info.get(key) for key in ('label_codec', 'label_map', 'reduce_zero_label')]) for info in infos}
    )
    marks = list(in_threads(_file_mark, paths, 'Fingerprinting files', log))
    return digest([relative_names([info['img_path'] for info in infos]), meanings, marks])
