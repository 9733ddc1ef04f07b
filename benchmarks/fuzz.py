"""Damage valid files at random. Each must be read, or be refused by name: never a traceback, never a hang."""

import argparse
import contextlib
import io
import json
import re
import signal
import tempfile
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from mmseg_cag import CAGError
from mmseg_cag.datasets import FolderDataset
from mmseg_cag.datasets.generated import draw_scene
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.formats.annotations.labelme import labelme_page
from mmseg_cag.formats.class_list import read_classes
from mmseg_cag.formats.images import inspect, read_image
from mmseg_cag.formats.labels import LabelCodec
from mmseg_cag.formats.levels import Reading

_SECONDS = 20
_CLASSES = ['background', 'a', 'b']
_ODD_VALUES = [b'null', b'-1', b'1e999', b'NaN', b'[]', b'{}', b'"x"', b'99999999999', b'[[]]', b'0', b'true', b'0.5']
Reader = Callable[[Path], object]


class Hang(BaseException):
    pass


def export_reader(kind: str) -> Reader:
    def read(path: Path) -> object:
        folders = {
            'img_path': str(path.parents[1] / 'images'),
            'seg_map_path': str(path if kind == 'coco' else path.parent),
        }
        dataset = FolderDataset(
            metainfo={'classes': _CLASSES}, data_prefix=folders, label_format=kind, label_names=_CLASSES[1:]
        )
        return load_label(dataset.get_data_info(0))

    return read


def samples(root: Path) -> dict[Path, Reader]:
    image, labels = draw_scene((0,), (40, 48), dusk=False)
    labels, deep = labels % 3, image.astype(np.uint16) * 16
    for name in ('images', 'labelme', 'yolo', 'coco', 'other'):
        (root / name).mkdir()
    other = root / 'other'
    Image.fromarray(image).save(root / 'images/x.png')

    def picture(path: Path) -> object:
        return inspect(str(path)), read_image(str(path), Reading.from_config(value_range=(0, 4095)))

    for ending in ('png', 'jpg', 'gif', 'bmp', 'webp', 'tif'):
        Image.fromarray(image).save(other / f'image.{ending}')
    tifffile.imwrite(other / 'tiled.tif', deep, tile=(16, 16), compression='lzw')
    tifffile.imwrite(
        other / 'planar.tif', deep.transpose(2, 0, 1).astype('f4'), photometric='rgb', planarconfig='separate'
    )
    tifffile.imwrite(other / 'channels.tif', deep.transpose(2, 0, 1), imagej=True, metadata={'axes': 'CYX'})
    found: dict[Path, Reader] = dict.fromkeys(sorted(other.iterdir()), picture)
    Image.fromarray(labels).convert('P').save(other / 'label.png')
    tifffile.imwrite(other / 'label.tif', labels.astype('i2'), compression='zlib')
    for name in ('label.png', 'label.tif'):
        found[other / name] = lambda path: LabelCodec.from_config(_CLASSES, None, None, None).read(str(path))

    outlines = [
        [[2, 2, 30, 4, 20, 30]],
        {'size': [40, 48], 'counts': [900, 20, 1000]},
        {'size': [40, 48], 'counts': 'Tl0d0Xo0'},
    ]
    coco = {
        'images': [{'id': 1, 'file_name': 'x.png', 'height': 40, 'width': 48}],
        'categories': [{'id': 1, 'name': 'a'}],
        'annotations': [{'image_id': 1, 'category_id': 1, 'segmentation': outline} for outline in outlines],
    }
    page = labelme_page(labels, _CLASSES, 'x.png')
    page['shapes'][2:] = [
        {'label': 'a', 'shape_type': kind, 'points': [[5, 6], [9, 20]]} for kind in ('circle', 'rectangle', 'line')
    ]
    texts: dict[str, tuple[str, Reader]] = {
        'coco/x.json': (json.dumps(coco), export_reader('coco')),
        'labelme/x.json': (json.dumps(page), export_reader('labelme')),
        'yolo/x.txt': ('0 0.1 0.1 0.8 0.2 0.5 0.9\n1 0 0 1 0 1 1 0 1\n', export_reader('yolo')),
    }
    lists = {
        'csv': 'id,name,r,g,b\n0,sky,1,2,3\n1,"a, b",4,5,6\n',
        'yaml': 'nc: 2\nnames:\n  0: sky\n  1: road\n',
        'json': '[{"id": 0, "name": "sky"}, {"id": 1, "name": "road"}]',
    }
    texts.update(
        {f'other/classes.{kind}': (text, lambda path: read_classes([str(path)])) for kind, text in lists.items()}
    )
    for name, (text, reader) in texts.items():
        (root / name).write_text(text)
        found[root / name] = reader
    return found


def damaged(content: bytes, random: np.random.Generator) -> bytes:
    changed, kind = bytearray(content), random.integers(4)
    if kind == 0:
        return content[: random.integers(len(content))]
    if kind == 1 and content.isascii():
        values = list(re.finditer(rb'"[^"]*"|[\d.]+|\[[^\[\]]*\]', content))
        value = values[random.integers(len(values))]
        return content[: value.start()] + _ODD_VALUES[random.integers(len(_ODD_VALUES))] + content[value.end() :]
    for _ in range(random.integers(1, 5)):  # headers are where the sizes are
        changed[random.integers(len(content) if kind == 2 else min(len(content), 300))] = random.integers(256)
    return bytes(changed)


def outcome(path: Path, read: Reader) -> str:
    signal.alarm(_SECONDS)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            read(path)
    except CAGError as error:
        return 'refused' if path.name in str(error) else f'FAULT, the file is not named: {error}'
    except (Exception, Hang):
        return f'FAULT: {traceback.format_exc(-2)}'
    finally:
        signal.alarm(0)
    return 'read'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--rounds', type=int, default=500, help='for each kind of file')
    parser.add_argument('--seed', type=int, default=0)
    args = parser.parse_args()

    def hang(*_: object) -> None:
        raise Hang

    signal.signal(signal.SIGALRM, hang)
    warnings.simplefilter('ignore')
    random, totals = np.random.default_rng(args.seed), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        for path, read in samples(Path(folder)).items():
            content = path.read_bytes()
            read(path)
            for turn in range(args.rounds):
                path.write_bytes(damaged(content, random))
                result = outcome(path, read)
                totals[result[:5] if result.startswith('FAULT') else result] += 1
                if result.startswith('FAULT'):
                    print(f'{path.relative_to(folder)}, round {turn}: {result}', flush=True)
    print(dict(totals))
    raise SystemExit(bool(totals['FAULT']))


if __name__ == '__main__':
    main()
