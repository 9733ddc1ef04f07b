"""Ordinary files give the clean result; wrong or ambiguous ones are named."""

import struct
import unicodedata
import zlib
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import save
from mmseg.registry import DATASETS
from PIL import Image

from mmseg_cag import CAGError
from mmseg_cag.datasets import FolderDataset
from mmseg_cag.datasets.check import check_dataset, check_entries, entries
from mmseg_cag.datasets.content import contents, fingerprints
from mmseg_cag.formats.images import read_image
from mmseg_cag.formats.labels import LabelCodec
from mmseg_cag.storage.pseudo_labels import write_pseudo_labels

pytestmark = pytest.mark.core
RGB = np.random.default_rng(0).integers(256, size=(2, 3, 3), dtype=np.uint8).repeat(16, 0).repeat(16, 1)
IDS = np.array([[0, 2, 3], [3, 255, 0]], np.uint8).repeat(16, 0).repeat(16, 1)
COLOURS = [(9, 9, 9), (200, 0, 0), (0, 200, 0), (0, 0, 200)]
PAINTED = np.array([*COLOURS, (255, 255, 255)], np.uint8)[np.minimum(IDS, 4)]
MASK = (IDS == 3).astype(np.uint8)


def sideways(name, pixels, **options):
    exif = Image.Exif()
    exif[0x0112] = 6
    return save(Path(name), np.rot90(pixels).copy(), exif=exif, **options)


def deep(name, pixels):
    cv2.imwrite(name, pixels.astype(np.uint16))
    return name


def indexed(name, pixels, palette):
    picture = Image.fromarray(pixels)
    picture.putpalette([level for colour in palette for level in colour])
    return save(Path(name), picture)


IMAGES = {
    **{
        kind: lambda kind=kind: save(Path(f'a.{kind}'), RGB, lossless=True)
        for kind in ('png', 'tif', 'bmp', 'ppm', 'webp')
    },
    'jpeg': lambda: save(Path('a.JPG'), RGB, quality=100, subsampling=0),
    'rgba': lambda: save(Path('a.png'), Image.fromarray(RGB).convert('RGBA')),
    'palette': lambda: save(Path('a.png'), Image.fromarray(RGB).quantize()),
    'cmyk jpeg': lambda: save(Path('a.jpg'), Image.fromarray(RGB).convert('CMYK'), quality=100),
    'cmyk tiff': lambda: save(Path('a.tif'), Image.fromarray(RGB).convert('CMYK')),
    **{f'16-bit {kind}': lambda kind=kind: deep(f'a.{kind}', RGB[..., ::-1] * 257.0) for kind in ('png', 'tif', 'ppm')},
    **{f'exif {kind}': lambda kind=kind: sideways(f'a.{kind}', RGB, lossless=True) for kind in ('png', 'tif', 'webp')},
    'exif jpeg': lambda: sideways('a.jpg', RGB, quality=100, subsampling=0),
}


@pytest.mark.parametrize('form', IMAGES)
def test_image_forms(form):
    path = IMAGES[form]()
    np.testing.assert_allclose(read_image(path)[..., ::-1].astype(int), RGB, atol=2 * ('jpeg' in form))
    Path(path).rename(save(Path('images', path), RGB))
    save(Path('labels/a.png'), MASK)
    assert check_dataset(folders(), 'source', print).faults == []


@pytest.mark.parametrize('kind', ['png', 'tif', 'pgm'])
def test_grey_images(kind):
    for path in (save(Path(f'a.{kind}'), RGB[..., 0]), deep(f'b.{kind}', RGB[..., 0] * 257.0)):
        assert (read_image(path) == RGB[..., :1]).all()


LABELS = {
    **{
        kind: lambda kind=kind: save(Path(f'a.{kind}'), IDS, lossless=True)
        for kind in ('png', 'gif', 'tif', 'bmp', 'pgm', 'webp')
    },
    'palette': lambda: indexed('a.png', IDS, np.random.default_rng(0).integers(256, size=(256, 3)).tolist()),
    'renumbered palette': lambda: indexed(
        'a.png', 3 - np.searchsorted([0, 2, 3, 255], IDS).astype('u1'), [(level,) * 3 for level in (255, 3, 2, 0)]
    ),
    '16-bit': lambda: deep('a.png', IDS),
    '16-bit rgb': lambda: deep('a.png', np.dstack([IDS] * 3)),
    'grey as rgba': lambda: save(Path('a.png'), Image.fromarray(IDS).convert('RGBA')),
    'grey with alpha': lambda: save(Path('a.png'), Image.fromarray(IDS).convert('LA')),
    'float': lambda: save(Path('a.tif'), IDS.astype(np.float32)),
    'exif': lambda: sideways('a.png', IDS),
}


@pytest.mark.parametrize('form', LABELS)
def test_label_forms(form):
    assert (LabelCodec.from_config('abcd', None, None, None).read(LABELS[form]()) == IDS).all()


@pytest.mark.parametrize('mode', ['RGB', 'RGBA', 'P'])
def test_colour_coded_labels(mode):
    picture = Image.fromarray(PAINTED)
    path = save(Path('a.png'), picture.quantize() if mode == 'P' else picture.convert(mode))
    assert (LabelCodec.from_config('abcd', [[c] for c in COLOURS], [(255, 255, 255)], None).read(path) == IDS).all()


@pytest.mark.parametrize('values', [[0, 1], [0, 255], [0, [1, 255]]])
def test_two_class_labels(values):
    codec = LabelCodec.from_config('ab', values, [], None)
    paths = [save(Path('bit.png'), MASK.astype(bool)), indexed('p.png', MASK, [(0, 0, 0), (255, 255, 255)])]
    for path in (*paths, save(Path('grey.gif'), MASK * (1 if values == [0, 1] else 255))):
        assert (codec.read(path) == MASK).all()


def folders(classes='ab', **options):
    prefix = dict(img_path='images', seg_map_path='labels')
    return FolderDataset(**{'metainfo': dict(classes=list(classes)), 'data_prefix': prefix, 'strict': False, **options})


def huge():
    header = b'IHDR' + struct.pack('>IIBBBBB', 30_000, 30_000, 8, 0, 0, 0, 0)
    png = Path('images/a.png').read_bytes()
    Path('images/a.png').write_bytes(png[:12] + header + struct.pack('>I', zlib.crc32(header)) + png[33:])


FAULTS = {
    'labels/a.png: unknown label value 2, 3': lambda: save(Path('labels/a.png'), IDS),
    'labels/a.png: 255 could be the foreground': lambda: save(Path('labels/a.png'), MASK * 255),
    'labels/a.png: the label is colour-coded': lambda: save(Path('labels/a.png'), PAINTED),
    'labels/a.png: JPEG compression': lambda: save(Path('labels/a.png'), MASK, format='JPEG'),
    'labels/a.png: lossy WebP': lambda: save(Path('labels/a.png'), MASK, format='WEBP'),
    'labels/a.png: the mask is in the alpha': lambda: save(Path('labels/a.png'), np.dstack([MASK * 0, MASK * 255])),
    'labels/a.png: the label size is 24x16': lambda: save(Path('labels/a.png'), MASK[::2, ::2]),
    'Rotate it': lambda: save(Path('labels/a.png'), MASK.T),
    'labels/b.png is missing': lambda: save(Path('images/b.png'), RGB),
    'would share a label': lambda: save(Path('images/a.jpg'), RGB),
    'has two labels': lambda: save(Path('labels/a.bmp'), MASK),
    'images/a.png: truncated': lambda: Path('images/a.png').write_bytes(Path('images/a.png').read_bytes()[:90]),
    'images/a.png: past the limit of 400 megapixels': huge,
    'images/a.png: a 16-bit image': lambda: deep('images/a.png', RGB),
    'images/b.heic: .heic files cannot be read': lambda: Path('images/b.heic').touch(),
    'images: the folder is empty': lambda: Path('images/a.png').unlink(),
}


def quick_faults(dataset):
    infos = entries(dataset)
    return check_entries(dataset, infos, 'source', print, fingerprints(infos, print)).faults


@pytest.mark.parametrize('message', FAULTS)
def test_faults_name_the_file_and_the_cause(message):
    save(Path('images/a.png'), RGB)
    save(Path('labels/a.png'), MASK)
    FAULTS[message]()
    (fault,) = quick_faults(folders())
    assert message in fault


def test_the_quick_check_of_a_large_set_finds_what_both_ends_of_a_file_show(monkeypatch):
    monkeypatch.setattr('mmseg_cag.datasets.check._SMALL_SET_PIXELS', 1)
    monkeypatch.setattr('mmseg_cag.datasets.check._SAMPLED_PIXELS', 1)
    image, sideways = np.zeros((20, 40, 3), np.uint8), Image.Exif()
    sideways[0x0112] = 6
    for index in range(40):
        save(Path(f'images/{index:02}.png'), image), save(Path(f'labels/{index:02}.png'), image[..., 0])
    assert quick_faults(folders()) == []
    whole = Path('images/00.png').read_bytes()
    Path('images/02.png').write_bytes(whole[:45])
    Path('images/03.png').write_bytes(whole[:24] + b'\4' + whole[25:])
    save(Path('images/04.png'), image, exif=sideways)
    save(Path('images/05.png'), image, save_all=True, append_images=[Image.fromarray(image + 1)])
    save(Path('labels/06.png'), image[:10, :, 0])
    save(Path('labels/07.png'), image[..., 0], format='JPEG')
    faults = quick_faults(folders())
    assert [Path(fault.split(':')[0]).stem for fault in faults] == ['02', '03', '04', '05', '06', '07']


@pytest.mark.parametrize('after_the_pixels', [False, True])
@pytest.mark.parametrize('kind', [b'gAMA', b'eXIf', b'iTXt'])
def test_a_colour_png_is_read_as_pillow_shows_it(kind, after_the_pixels):
    pixels, sideways = np.random.default_rng(0).integers(0, 256, (20, 30, 3), np.uint8), Image.Exif()
    sideways[0x0112] = 6
    xmp = b'XML:com.adobe.xmp\0\0\0\0\0<x tiff:Orientation="3"/>'
    body = {b'gAMA': struct.pack('>I', 100_000), b'eXIf': sideways.tobytes()[6:], b'iTXt': xmp}[kind]
    chunk = struct.pack('>I', len(body)) + kind + body + struct.pack('>I', zlib.crc32(kind + body))
    plain, cut = Path(save(Path('a.png'), pixels)).read_bytes(), -12 if after_the_pixels else 33
    Path('a.png').write_bytes(plain[:cut] + chunk + plain[cut:])
    turns = {b'gAMA': 0, b'eXIf': -1, b'iTXt': 2}[kind]
    assert np.array_equal(read_image('a.png'), np.rot90(pixels, turns)[..., ::-1])


@pytest.mark.parametrize(
    ('label_dir', 'suffix'), [('labels', ''), ('labels', '_mask'), ('images', '-gt'), ('images/masks', '.seg')]
)
def test_names_are_paired(label_dir, suffix):
    names = ['A.PNG', 'a b.Jpeg', 'café.png', 'v1.2.png', 'v1.png', 'x/same.png', 'y/same.png', '路.bmp']
    for index, name in enumerate(names):
        save(Path('images', name), RGB)
        save(Path(label_dir, unicodedata.normalize('NFD', name.rsplit('.', 1)[0]) + suffix + '.PNG'), MASK * 0 + index)
    for stray in ('.DS_Store', '._A.PNG', 'Thumbs.db', 'notes.txt'):
        Path('images', stray).write_text('stray')
    dataset = folders('abcdefgh', data_prefix=dict(img_path='images', seg_map_path=label_dir), strict=True)
    assert [info['img_path'] for info in dataset.data_list] == [f'images/{name}' for name in names]
    assert check_dataset(dataset, 'source', print).pixels.argmax(1).tolist() == list(range(8))


def test_an_entry_is_known_by_its_content_and_mapping_but_not_place():
    for root in ('one', 'two'):
        save(Path(root, 'images/a.bmp'), RGB)
        save(Path(root, 'labels/a.png'), MASK)
    first = contents(entries(folders(data_root='one')))
    assert contents(entries(folders(data_root='two'))) == first
    assert contents(entries(folders(data_root='two', label_values=[1, 0]))) != first
    save(Path('two/images/a.bmp'), RGB[::-1])
    assert contents(entries(folders(data_root='two'))) != first


@pytest.mark.parametrize('kind', ['FolderDataset', 'BaseSegDataset'])
@pytest.mark.parametrize('seed', range(5))
def test_pseudo_labels_stay_aligned_through_resize_crop_flip_and_padding(kind, seed):
    """The image's blue and green are 40 times its two labels, so each pixel says what its labels must be."""
    labels = np.random.default_rng(seed).integers(1, 6, size=(2, 4, 5), dtype=np.uint8)
    full = labels.repeat(20, 1).repeat(20, 2)
    save(Path('images/a.png'), np.dstack([full[0] * 0, full[1] * 40, full[0] * 40]))
    pipeline = [
        dict(type='LoadImageFromFile'),
        dict(type='RandomResize', scale=(100, 80), ratio_range=(0.6, 2.0), keep_ratio=True, interpolation='nearest'),
        dict(type='RandomCrop', crop_size=(64, 64)),
        dict(type='RandomFlip', prob=0.7, direction=['horizontal', 'vertical']),
        dict(type='Pad', size=(72, 72)),
        dict(type='PackSegInputs'),
    ]
    inner = dict(type=kind, data_prefix=dict(img_path='images', seg_map_path='nowhere'), pipeline=pipeline)
    dataset = DATASETS.build(
        dict(type='PseudoLabelDataset', dataset={**inner, 'img_suffix': '.png'} if 'Base' in kind else inner)
    )
    write_pseudo_labels(
        dataset.label_path(Path('stage'), 0), np.where(labels == 5, 255, labels).astype(np.uint8), 'made'
    )
    dataset.use_labels(Path('stage'), 'made')
    np.random.seed(seed)
    for _ in range(5):
        item = dataset[0]
        seen = item['inputs'][:2].numpy() // 40
        assert (item['data_samples'].gt_sem_seg.data.numpy() == np.where(np.isin(seen, (0, 5)), 255, seen)).all()
    dataset.use_labels(Path('stage'), 'something else')
    with pytest.raises(CAGError, match='other weights'):
        dataset[0]
