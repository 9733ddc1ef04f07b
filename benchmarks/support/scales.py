"""Does `init` leave a right scale alone, and find a wrong one? The target's images are resized to make it wrong."""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
from mmengine.registry import init_default_scope

from mmseg_cag.datasets import FolderDataset
from mmseg_cag.datasets.transforms import load_image
from mmseg_cag.datasets.union import SegDataset
from mmseg_cag.equations.selection import evenly
from mmseg_cag.planning.data import read_data
from mmseg_cag.planning.devices import PAIRED
from mmseg_cag.planning.inputs import Inputs
from mmseg_cag.planning.plan import choose_geometry
from mmseg_cag.planning.scale_match import TOLERATED, measure_factor

from .shift_data import Shift, find_shifts
from .shift_table import markdown, select


def resized(images: SegDataset, size: float, folder: Path) -> FolderDataset:
    folder.mkdir()
    method = cv2.INTER_AREA if size < 1 else cv2.INTER_CUBIC
    for index in evenly(len(images), 12):
        image = load_image(images.get_data_info(index))
        cv2.imwrite(f'{folder}/{index:04}.bmp', cv2.resize(image, None, fx=size, fy=size, interpolation=method))
    return FolderDataset(metainfo=images.metainfo, data_prefix={'img_path': str(folder)})


def factors(shift: Shift, sizes: Sequence[float], root: Path) -> Iterator[float]:
    source = shift.source
    inputs = Inputs(
        source_images=source.images, source_labels=source.labels, target_images=shift.target.images,
        classes=source.classes, ignore=source.ignore, label_channel=shift.label_channel,
    )  # fmt: skip
    data = read_data(inputs)
    geometry = choose_geometry(
        data.statistics['source'], data.statistics['target'], data.labels, PAIRED['cpu'], 'normal'
    )
    for size in sizes:
        resizes, sets = dict(geometry.scales.value), dict(data.sets)
        if size != 1:
            sets['target'] = resized(sets['target'], size, root / f'{shift.name}-{size}')
            if 'scale' in resizes['target']:  # a fixed size would undo the resizing
                resizes['target'] = {'scale': [side * size for side in resizes['target']['scale']]}
        yield measure_factor(sets, resizes, geometry.areas[0])


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--shifts', nargs='+', help='as for `shifts`')
    parser.add_argument('--sizes', type=float, nargs='+', default=[1, 1 / 4, 4], help='factors on the target images')
    args = parser.parse_args(words)
    init_default_scope('mmseg')
    rows = []
    with tempfile.TemporaryDirectory() as root:
        for shift in select(args.shifts, find_shifts(), Path(root)):
            found = factors(shift, args.sizes, Path(root))
            rows.append([shift.name, *(f'{each:.2f}{"*" * (max(each, 1 / each) > TOLERATED)}' for each in found)])
            print(*rows[-1], flush=True)
    print('The factor that is measured for the target. With a *, init acts on it.')
    print(markdown(['shift', *(f'images × {size:g}' for size in args.sizes)], rows))
