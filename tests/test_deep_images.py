"""Microscopes and satellites: depth, bands, TIFF layouts, large scenes, and what `predict` makes of them."""

import json
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from helpers import BLOB_CLASSES, BLOB_FOLDERS, SHORT, blobs, lay_out_blobs, make_config, save, smoke_config, train
from mmseg.registry import DATASETS, MODELS
from PIL import Image

import mmseg_cag
from mmseg_cag import CAGError
from mmseg_cag.api.initialising import init
from mmseg_cag.cli import main
from mmseg_cag.datasets import cache, transforms
from mmseg_cag.datasets.generated import draw_scene
from mmseg_cag.equations.windows import Windows
from mmseg_cag.formats.images import inspect, read_image, read_raster
from mmseg_cag.formats.labels import LabelCodec
from mmseg_cag.formats.levels import Reading
from mmseg_cag.networks.backbones import widened
from mmseg_cag.storage.files import read_arrays
from mmseg_cag.storage.pseudo_labels import read_pseudo_labels

GEO = [(33550, 'd', 3, (10.0, 10.0, 0.0)), (33922, 'd', 6, (0, 0, 0, 5e5, 4e6, 0)), (34737, 's', 0, 'WGS 84|')]


@pytest.mark.core
@pytest.mark.parametrize('seed', range(24))
def test_any_tiff_layout_gives_back_its_values(seed):
    random = np.random.default_rng(seed)
    bands, kind = int(random.choice([1, 2, 3, 4, 7])), random.choice(['u1', 'u2', 'i2', 'i4', 'f4', 'f8'])
    pixels = random.uniform(0, 120, (40, 52, bands)).astype(kind)
    planar = bands > 1 and random.random() < 0.5
    options = dict(
        photometric='rgb' if bands == 3 else 'minisblack',
        planarconfig=None if bands == 1 else 'separate' if planar else 'contig',
        tile=(16, 16) if random.random() < 0.5 else None,
        compression=[None, 'zlib', 'lzw'][seed % 3],
        metadata=None,
    )
    with tifffile.TiffWriter('a.tif', bigtiff=seed % 4 == 0, byteorder='<>'[seed % 2]) as file:
        for step in (1, 2)[: 1 + seed % 2]:
            level = pixels[::step, ::step]
            file.write(level.transpose(2, 0, 1) if planar else level.squeeze(), subfiletype=step - 1, **options)
    assert np.array_equal(read_raster('a.tif').pixels, pixels)
    assert inspect('a.tif') == ((40, 52), True)


@pytest.mark.parametrize('orientation', range(1, 9))
def test_a_tiffs_orientation_is_followed_as_pillow_does(orientation):
    tifffile.imwrite('a.tif', blobs(0)[0][:40], extratags=[(274, 'H', 1, orientation)])
    assert np.array_equal(read_raster('a.tif').pixels, np.array(Image.open('a.tif')))


def test_channels_are_bands_and_slices_are_not():
    stack = np.random.default_rng(0).integers(999, size=(5, 40, 52), dtype=np.uint16)
    tifffile.imwrite('channels.tif', stack, imagej=True, metadata={'axes': 'CYX'})
    assert np.array_equal(read_raster('channels.tif').pixels, stack.transpose(1, 2, 0))
    tifffile.imwrite('slices.tif', stack, imagej=True, metadata={'axes': 'ZYX'})
    for page in stack:
        tifffile.imwrite('pages.tif', page, append=True)
    for name in ('slices.tif', 'pages.tif'):
        with pytest.raises(CAGError, match=f'{name}: holds several frames or pages'):
            read_image(name)


def test_a_range_on_paper():
    tifffile.imwrite('a.tif', np.array([[-20, -10, 0, 40.8, 500, np.nan, 33]], 'f4'), extratags=[(42113, 's', 0, '33')])
    assert read_image('a.tif', Reading.from_config(value_range=(-10, 41)))[0, :, 0].tolist() == [
        0,
        0,
        50,
        254,
        255,
        0,
        0,
    ]
    with pytest.raises(CAGError, match='a.tif: has 1 bands, but band 2 is wanted'):
        read_image('a.tif', Reading.from_config(bands=[2]))


@pytest.mark.parametrize('kind', ['i1', 'i2', 'i4', 'f4'])
def test_a_label_of_minus_one_is_ignored(kind):
    tifffile.imwrite('a.tif', np.array([[0, 1, -1]], kind))
    assert LabelCodec.from_config('ab', None, None, None).read('a.tif').tolist() == [[0, 1, 255]]


def loaded_target(config='adapt.py'):
    dataset = make_config(Path(config), 'unused').test_dataloader.dataset
    return DATASETS.build({**dataset, 'pipeline': dataset.pipeline[:1]})[0]['img']


def with_holes(image):
    values = image[..., 0].astype('f4') - 500
    values[:2], values[2:4] = np.nan, -9999
    return values


@pytest.mark.parametrize(
    'convert',
    [lambda image: image[..., 0].astype('u2') * 16, lambda image: image[..., 0].astype('i2') * 9 - 1000, with_holes],
)
def test_init_measures_a_range_that_keeps_the_levels(convert):
    lay_out_blobs(lambda path, image: tifffile.imwrite(path.with_suffix('.tif'), convert(image)))
    init(**BLOB_FOLDERS, classes=BLOB_CLASSES)
    loaded, right = loaded_target()[4:, :, 0], blobs(100)[0][4:, :, 0]
    assert np.corrcoef(loaded.ravel(), right.ravel())[0, 1] > 0.999
    assert np.ptp(loaded) > 240
    assert Image.open('adapt_contact_sheet.png').width > 900


def five_bands(image):
    return np.dstack([image, image[..., :2] // 2]).astype('u2') * 20


def write_five_bands(path, image):
    tifffile.imwrite(
        path.with_suffix('.tif'), five_bands(image), photometric='minisblack', planarconfig='contig', extratags=GEO
    )


def test_bands_are_picked_in_order_and_true_alpha_is_dropped():
    lay_out_blobs(write_five_bands)
    init(**BLOB_FOLDERS, classes=BLOB_CLASSES, bands=[3, 2, 1])
    assert np.corrcoef(loaded_target().ravel(), blobs(100)[0].ravel())[0, 1] > 0.999  # BGR of a reversed file
    for fourth, bands in ((lambda image: image[..., 0] * 0 + 255, 3), (lambda image: image[..., 0], 4)):
        lay_out_blobs(
            lambda path, image, fourth=fourth: tifffile.imwrite(
                path.with_suffix('.tif'), np.dstack([image, fourth(image)])
            )
        )
        init(**BLOB_FOLDERS, classes=BLOB_CLASSES, force=True)
        assert loaded_target().shape[2] == bands


def test_five_bands_train_predict_in_their_place_and_export():
    onnxruntime = pytest.importorskip('onnxruntime')
    lay_out_blobs(write_five_bands)
    run = mmseg_cag.adapt(
        **BLOB_FOLDERS,
        classes=BLOB_CLASSES,
        seed=0,
        cfg_options={**SHORT, 'train_cfg.pretrain.iters': 12, 'train_cfg.pretrain.ramp': 0},
    )
    assert main(['predict', str(run.work_dir), 'target', '--out', 'out']) == 0
    with tifffile.TiffFile('out/labels/0.tif') as written, tifffile.TiffFile('target/0.tif') as given:
        assert [written.pages[0].tags[code].value for code, *_ in GEO] == [
            given.pages[0].tags[code].value for code, *_ in GEO
        ]
        labels = written.asarray()
    values = five_bands(blobs(100)[0])
    assert np.array_equal(labels, mmseg_cag.load(run.work_dir).predict(values))
    assert len(np.unique(labels)) > 1
    assert main(['export', str(run.work_dir), '--onnx', '--out', 'shipped']) == 0
    session = onnxruntime.InferenceSession('shipped/model.onnx')
    assert (
        session.run(['labels'], {'image': values.transpose(2, 0, 1)[None].astype('f4')})[0][0] == labels
    ).mean() >= 0.999
    assert json.loads(session.get_modelmeta().custom_metadata_map['classes']) == BLOB_CLASSES


@pytest.mark.parametrize('bands', [2, 4, 7])
def test_a_widened_stem_answers_grey_as_before(bands):
    kernels = torch.randn(4, 3, 3, 3)
    torch.testing.assert_close(widened(kernels, torch.empty(4, bands, 3, 3)).sum(1), kernels.sum(1))
    settings = dict(type='ResNet', depth=18, stem_channels=4, base_channels=4)
    torch.save(MODELS.build(settings).state_dict(), 'rgb.pth')
    wide = MODELS.build(
        dict(settings, in_channels=bands, init_cfg=dict(type='WidenedPretrained', checkpoint='rgb.pth'))
    )
    wide.init_weights()
    torch.testing.assert_close(wide.conv1.weight.sum(1), torch.load('rgb.pth')['conv1.weight'].sum(1))
    assert torch.equal(wide.layer4[0].conv1.weight, torch.load('rgb.pth')['layer4.0.conv1.weight'])


def test_tiles_and_scenes_get_one_scale():
    lay_out_blobs(count=8)
    for index in range(8):
        save(
            Path(f'target/{index}.png'),
            np.vstack(
                [np.hstack([blobs(index * 99 + 9 * row + column)[0] for column in range(6)]) for row in range(6)]
            ),
        )
    init(**BLOB_FOLDERS, classes=BLOB_CLASSES)
    scales = make_config(Path('adapt.py'), 'unused').pass_scales
    assert scales.source == scales.target == dict(scale_factor=2)


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr('mmseg_cag.models.network.LARGE_WINDOWS', Windows((64, 64), (32, 32)))
    monkeypatch.setattr('mmseg_cag.models.network.WHOLE_PIXELS', 64 * 64)


@pytest.mark.parametrize('scale', [None, 0.75])
def test_windows_predict_as_the_whole_image_does(finished_run, request, scale):
    image = draw_scene((5,), (150, 203), dusk=False)[0]
    whole = mmseg_cag.load(finished_run, scale=scale).predict(image)
    request.getfixturevalue('small_windows')
    model, sizes = mmseg_cag.load(finished_run, scale=scale), []
    model.model.stride()
    model.model.backbone.register_forward_pre_hook(lambda _, inputs: sizes.append(max(inputs[0].shape[2:])))
    assert (model.predict(image) == whole).mean() > 0.95
    assert max(sizes) == 64
    assert len(np.unique(whole)) > 2


def test_scenes_go_through_both_passes_in_windows_and_are_decoded_once_for_crops(
    tmp_path, finished_run, small_windows, monkeypatch
):
    monkeypatch.setattr(cache, 'SCENE_BYTES', 1000)
    monkeypatch.setattr(cache, '_small', {})
    start = {'load_from': str(finished_run / 'warmup/model.pth'), 'train_cfg.pretrain': None, 'train_cfg.warmup': None}
    runner = train(smoke_config(tmp_path, {**start, 'train_cfg.num_stages': 1}))
    ours, whole = (read_arrays(run / 'stage1/anchors.npz') for run in (tmp_path, finished_run))
    assert ours['counts'].tolist() == whole['counts'].tolist()
    ours, whole = (read_pseudo_labels(run / 'stage1/pseudo_labels/0000.png.png')[1] for run in (tmp_path, finished_run))
    assert (ours[2::4, 2::4] == whole).mean() > 0.85
    info = {**runner.train_loop.domains.source.get_data_info(0), 'cropped': True}
    first = transforms.load_image(info)
    monkeypatch.setattr(transforms, 'read_image', None)
    first[:] = 0
    assert np.array_equal(transforms.load_image(info), read_image(info['img_path']))


def test_predict_skips_its_own_output_and_what_is_done(finished_run, capsys):
    for index in range(2):
        save(Path(f'new/{index}.png'), blobs(index)[0])

    def predict(*flags):
        assert main(['predict', str(finished_run), 'new', '--out', 'new', *flags]) == 0
        return capsys.readouterr().out

    assert 'Wrote 2 ' in predict()
    assert '2 more were already done' in predict()
    save(Path('new/0.png'), blobs(7)[0])
    assert 'Wrote 1 ' in predict()
    assert 'Wrote 2 ' in predict('--phase', 'pretrain')
    assert sorted(path.name for path in Path('new/labels').rglob('*')) == ['0.png', '1.png']


def test_a_video_comes_back_as_a_video_past_a_bad_file(finished_run, capsys):
    Path('clips').mkdir()
    writer = cv2.VideoWriter('clips/b.avi', cv2.VideoWriter.fourcc(*'MJPG'), 12, (128, 96))
    for index in range(3):
        writer.write(draw_scene((index,), (96, 128), dusk=False)[0][..., ::-1].copy())
    writer.release()
    Path('clips/a.mp4').write_text('broken')
    assert main(['predict', str(finished_run), 'clips', '--out', 'out']) == 1
    assert 'a.mp4: truncated' in capsys.readouterr().err
    written = cv2.VideoCapture('out/overlays/b.mp4')
    assert [written.get(key) for key in (cv2.CAP_PROP_FRAME_COUNT, cv2.CAP_PROP_FPS, cv2.CAP_PROP_FRAME_WIDTH)] == [
        3,
        12,
        128,
    ]
    first = cv2.VideoCapture('clips/b.avi').read()[1][..., ::-1]
    assert np.array_equal(np.array(Image.open('out/labels/b/000000.png')), mmseg_cag.load(finished_run).predict(first))


@pytest.mark.parametrize('compression', [None, 'zlib'])
def test_a_header_that_promises_more_rows_is_refused(compression):
    tifffile.imwrite('a.tif', np.ones((40, 52), 'f4'), rowsperstrip=8, compression=compression, metadata=None)
    with tifffile.TiffFile('a.tif', mode='r+') as file:
        file.pages[0].tags['ImageLength'].overwrite(4000)
    with pytest.raises(CAGError, match='a.tif: truncated, damaged'):
        read_raster('a.tif')
