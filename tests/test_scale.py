"""The target's scale is chosen by the trained model and holds from then on, and each folder has its own."""

import math
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F
from helpers import (
    BLOB_CLASSES,
    BLOB_FOLDERS,
    at,
    blobs,
    lay_out_blobs,
    make_config,
    provide_dino,
    same_weights,
    save,
    smoke_model,
    summary,
    train,
    weights,
)
from mmengine.config import Config
from mmengine.dataset import Compose
from mmseg.apis import MMSegInferencer, inference_model, init_model
from mmseg.registry import DATASETS
from test_misreads import geotiff

import mmseg_cag
from mmseg_cag import CAGError
from mmseg_cag.api.existing_model import adapt_model
from mmseg_cag.api.initialising import init
from mmseg_cag.api.loading import open_trained
from mmseg_cag.cli import main
from mmseg_cag.datasets import FolderDataset
from mmseg_cag.datasets.profiles import rescaled
from mmseg_cag.datasets.transforms import RandomScaledCrop
from mmseg_cag.engine import CAGRunner, scale_search
from mmseg_cag.engine.scale_search import surest_factors, surest_octave
from mmseg_cag.equations.agreement import sureness

SHORT = {'train_cfg.pretrain.iters': 6, 'train_cfg.stage.iters': 1, 'train_cfg.num_stages': 1, 'randomness.seed': 0}
SHORT |= {'default_hooks.anchors.modes': 1, 'train_dataloader.batch_size': 2, 'target_dataloader.batch_size': 2}
LOADED = [dict(type='LoadImageFromFile')]


def test_sureness_is_the_mean_expected_precision():
    logits = [torch.randn(3, 2, side, generator=torch.Generator().manual_seed(side)) for side in (2, 3)]
    pixels = [maps[:, y, x].softmax(0).tolist() for maps in logits for y, x in np.ndindex(maps.shape[1:])]
    precisions = [sum(pixel[kind] ** 2 for pixel in pixels) / sum(pixel[kind] for pixel in pixels) for kind in range(3)]
    assert sureness(logits) == pytest.approx(np.mean(precisions))
    one_class = torch.tensor([9.0, -9.0]).view(2, 1, 1)
    assert sureness([one_class]) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ('top', 'found'), [(-2.4, -2.5), (-1.1, -1), (0, 0), (0.2, 0), (0.45, 0.5), (0.7, 0.5), (2, 2), (7, 3)]
)
def test_the_search_climbs_to_the_top_and_tries_nothing_else(top, found):
    tried = []

    def score(octave, middle):
        tried.append((octave, middle))
        assert abs(octave - middle) <= 1
        return -0.2 * (octave - top) ** 2

    assert surest_octave(score) == found
    assert len(set(tried)) == len(tried) <= 6 + 3 * abs(found)


def along(scores, luck=0):
    """A curve that is given at whole octaves from -2. Crops that are cut at another octave are surer by ``luck``."""
    return lambda octave, middle: np.interp(octave, range(-2, len(scores) - 2), scores) + luck * abs(middle)


@pytest.mark.parametrize('luck', [-0.02, 0, 0.02])
def test_the_search_stops_where_a_step_is_not_clearly_surer(luck):
    assert surest_octave(along([0.884, 0.892, 0.9, 0.908, 0.916], luck)) == 0
    assert surest_octave(along([0.7, 0.8, 0.85, 0.89, 0.895, 0.84], luck)) == 1


def test_far_too_large_a_scale_is_left_though_no_single_step_helps():
    assert surest_octave(along([0.9, 0.7, 0.7, 0.7])) == -2
    assert surest_octave(lambda octave, middle: -0.1 * octave if octave >= -1 else -math.inf) == -1


def test_the_scales_that_are_compared_show_the_same_parts_of_the_images():
    coarse = np.random.default_rng(0).integers(0, 256, (12, 12, 3), dtype='u1')
    save(Path('0.png'), cv2.resize(coarse, (400, 300), interpolation=cv2.INTER_CUBIC))
    cut = scale_search._crops([{'img_path': '0.png'}], LOADED, 64, scale_search._around(1))
    crops = {octave: found for (octave, _), found in cut.items()}
    assert {octave: {len(crop) for crop in found} for octave, found in crops.items()} == {
        0: {32}, 0.5: {45}, 1: {64}, 1.5: {91}, 2: {128}
    }  # fmt: skip
    assert not alike(*crops[0][:2])
    for found in crops.values():
        assert all(alike(cv2.resize(crop, (32, 32)), first) for crop, first in zip(found, crops[0], strict=True))


def test_a_scale_that_stands_costs_one_reading_of_each_image(monkeypatch):
    save(Path('0.png'), stripes(16, 256))
    model, reads, cut = smoke_model(), [], scale_search._crops
    model.features_and_logits = lambda images: (images, torch.zeros_like(images))
    monkeypatch.setattr(scale_search, '_crops', lambda *given: reads.append(given) or cut(*given))
    steps = [*LOADED, dict(type='PackSegInputs')]
    assert scale_search.surest_factor(model, [{'img_path': '0.png'}], steps, 64, print) == 1
    assert len(reads) == 1


def stripes(period, side):
    return np.tile((np.arange(side) // (period // 2) % 2 * 255).astype('u1')[:, None], (side, 1, 3))


def test_each_folder_is_brought_to_the_stripes_that_a_model_knows():
    def stripe_detector(images):
        """It is sure where a stripe of 8 pixels lies between two others, and less so of wider or narrower ones."""
        grey = images[:, :1] - images[:, :1].mean()
        blurred = [F.avg_pool2d(grey, (1, width), 1, (0, width // 2), count_include_pad=False) for width in (7, 17)]
        return images, 2 * torch.cat([blurred[0] - blurred[1], blurred[1] - blurred[0]], dim=1)

    model, periods, sets = smoke_model(), (16, 64, 8), []
    model.features_and_logits = stripe_detector
    for number, period in enumerate(periods):
        save(Path(f'{number}/0.png'), stripes(period, 16 * period))
        folder = dict(data_prefix=dict(img_path=str(number)), profiles=[{}] * 3, profile=number)
        sets.append(dict(type='FolderDataset', metainfo=dict(classes=['a', 'b']), **folder))
    target, steps = DATASETS.build(dict(type='ConcatDataset', datasets=sets)), [*LOADED, dict(type='PackSegInputs')]
    assert surest_factors(model, target, 3, steps, 64, print) == [1, 0.25, 2]


@pytest.mark.parametrize(
    'sizing',
    [
        [],
        [dict(type='Resize', scale_factor=0.5, keep_ratio=True)],
        [dict(type='Resize', scale=(96, 32), keep_ratio=True)],
        [dict(type='Resize', scale=(32, 48))],
        [dict(type='ResizeShortestEdge', scale=32, max_size=40)],
    ],
)
@pytest.mark.parametrize(('factor', 'bands'), [(2, 3), (0.25, 3), (0.375, 5)])
def test_any_pipeline_can_be_rescaled(sizing, factor, bands):
    steps, image = [lambda entry: entry, *sizing], np.zeros((64, 128, bands), 'u1')
    before, after = (Compose(own)({'img': image})['img'].shape[:2] for own in (steps, rescaled(steps, factor, bands)))
    assert after == pytest.approx(np.multiply(before, factor), abs=0.5)


def test_a_small_target_image_keeps_its_scale_in_a_crop():
    image, labels = blobs(0, 40)
    entry = {'img': image[:, :30], 'gt_seg_map': labels[:, :30], 'seg_fields': ['gt_seg_map']}
    cropped = RandomScaledCrop((64, 64), enlarge=False)(entry)
    assert np.array_equal(cropped['img'], image[:, :30])
    assert np.array_equal(cropped['gt_seg_map'], labels[:, :30])
    assert cropped['img_shape'] == (40, 30)


@pytest.fixture(scope='module')
def searched(tmp_path_factory):
    """A folder with a run that has halved its first guess, and one that was given the half by hand."""
    folder = tmp_path_factory.mktemp('searched')
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        provide_dino(patch, folder)
        patch.setattr(scale_search, 'surest_octave', lambda score: -1)
        lay_out_blobs(count=2)
        save(Path('val/0.png'), blobs(200)[0]), save(Path('val_labels/0.png'), blobs(200)[1])
        init(**BLOB_FOLDERS, classes=BLOB_CLASSES, val_images='val', val_labels='val_labels')
        text, guess = Path('adapt.py').read_text(), 'target=dict(scale_factor=2.0)'
        assert guess in text
        Path('by_hand.py').write_text(text.replace(guess, 'target=dict(scale_factor=1.0)'))
        train(make_config(Path('adapt.py'), 'run', SHORT))
        train(make_config(Path('by_hand.py'), 'by_hand', {**SHORT, 'default_hooks.scale': None}))
    return folder


def test_the_run_equals_one_that_was_given_the_chosen_scale(searched):
    assert summary(searched / 'run')['phases'] == summary(searched / 'by_hand')['phases']
    assert same_weights(weights(searched / 'run'), weights(searched / 'by_hand'))


def test_a_resumed_run_keeps_the_scale_and_does_not_search_again(searched, monkeypatch):
    provide_dino(monkeypatch, '.')
    shutil.copytree(searched / 'run', 'run', ignore=shutil.ignore_patterns('stage1'))
    monkeypatch.setattr(scale_search, 'surest_octave', None)
    train(make_config(searched / 'adapt.py', 'run', {**SHORT, 'resume': True}))
    assert summary('run')['phases'] == summary(searched / 'by_hand')['phases']
    assert same_weights(weights('run'), weights(searched / 'by_hand'))
    assert mmseg_cag.load('run').steps == mmseg_cag.load(searched / 'by_hand').steps


def test_all_that_opens_the_model_has_the_chosen_scale(searched, monkeypatch):
    provide_dino(monkeypatch, '.')
    run, image = searched / 'run', searched / 'val/0.png'
    wanted = mmseg_cag.load(searched / 'by_hand').predict(image, probabilities=True)
    assert not np.allclose(mmseg_cag.load(run, scale=2).predict(image, probabilities=True), wanted, atol=1e-3)
    assert main(['export', str(run), '--out', 'model.cag']) == main(['export', str(run), '--out', 'plain']) == 0
    for model in (run, 'model.cag'):
        np.testing.assert_allclose(mmseg_cag.load(model).predict(image, probabilities=True), wanted, atol=1e-5)
    assert open_trained(Path('plain/config.py'), Path('plain/model.pth')).cfg.test_pipeline[1].scale_factor == 1
    tested = CAGRunner.from_cfg(
        make_config(searched / 'adapt.py', 'test', {'load_from': str(run / 'stage1/model.pth')})
    )
    assert tested.test()['mIoU'] == summary(searched / 'by_hand')['phases'][-1]['metrics']['mIoU']


@pytest.mark.core
def test_mmsegs_own_inference_has_the_chosen_scale(searched, monkeypatch):
    provide_dino(monkeypatch, '.')
    image = str(searched / 'val/0.png')
    found, wanted = (
        [str(searched / run / name) for name in ('resolved_config.py', 'stage1/model.pth')]
        for run in ('run', 'by_hand')
    )
    right, model = inference_model(init_model(*wanted, 'cpu'), image).seg_logits.data, init_model(*found, 'cpu')
    for _ in range(2):
        torch.testing.assert_close(inference_model(model, image).seg_logits.data, right)
    result = MMSegInferencer(*found, device='cpu')(image, return_datasamples=True)
    torch.testing.assert_close(result.seg_logits.data, right)


def test_a_model_of_eight_bits_reads_twelve_in_their_own_range(searched, monkeypatch):
    provide_dino(monkeypatch, '.')
    image = np.tile(np.arange(256, dtype='u1')[:, None], (8, 1, 3))
    tifffile.imwrite('12.tif', image * np.uint16(16)), tifffile.imwrite('16.tif', image * np.uint16(257))
    model = mmseg_cag.load(searched / 'run')
    for deep in ('12.tif', '16.tif', image * np.uint16(16)):
        assert np.array_equal(model.read(deep), image)


def test_a_scale_that_is_set_by_hand_afterwards_wins(searched):
    Path('edited.py').write_text((searched / 'adapt.py').read_text().replace('scale_factor=2.0)', 'scale_factor=3.0)'))
    assert open_trained(Path('edited.py'), searched / 'run/stage1/model.pth').cfg.test_pipeline[1].scale_factor == 3


@pytest.mark.parametrize(
    ('flags', 'scale'), [({}, 0.5), ({'source_free': True}, 0.5), ({'source_free': True, 'scale_from': 'files'}, 1)]
)
def test_adapt_searches_from_the_scale_of_the_given_model(searched, monkeypatch, capsys, flags, scale):
    provide_dino(monkeypatch, '.')
    monkeypatch.setattr(scale_search, 'surest_octave', lambda score: -1)
    monkeypatch.setattr('mmseg_cag.api.source_free.familiar_view', lambda *_: mmseg_cag.api.source_free.ImageView())
    brief = {key: value for key, value in SHORT.items() if 'pretrain' not in key} | {'train_cfg.warmup': None}
    adapt_model(searched / 'run', target_images=searched / 'target', work_dir='next', cfg_options=brief, **flags)
    for phase in ('initial', 'stage1'):
        assert mmseg_cag.load('next', phase).steps[0]['scale_factor'] == scale
    assert ("resize by {'scale_factor': 0.5}" in capsys.readouterr().err) == (scale != 1)


def test_a_wrong_header_misleads_the_plan_only_where_the_files_are_to_be_believed(monkeypatch):
    provide_dino(monkeypatch, '.')
    for index in range(2):
        image, labels = blobs(index, 224)
        geotiff(f'source/{index}.tif', image, metres=1), save(Path(f'labels/{index}.png'), labels)
        geotiff(f'right/{index}.tif', image, metres=1), geotiff(f'wrong/{index}.tif', image, metres=0.25)

    def planned(target, **flags):
        init(**{**BLOB_FOLDERS, 'target_images': target}, classes=BLOB_CLASSES, force=True, **flags)
        cfg = Config.fromfile('adapt.py')
        return cfg.pass_scales.source, cfg.crop_size, 'scale' in cfg.default_hooks

    right, believed = planned('right'), planned('wrong', scale_from='files')
    assert planned('wrong') == right
    assert right[2]
    assert believed[0].scale_factor > right[0].scale_factor
    assert not believed[2]


def grey(seed, gain):
    return blobs(seed)[0].sum(2, dtype='u2') * gain


@pytest.fixture(scope='module')
def two_cameras(tmp_path_factory):
    """Both have taken the same scenes. The second has an eighth of the values, and pixels of a quarter of the size."""
    folder = tmp_path_factory.mktemp('cameras')
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for index in range(2):
            for domain, seed in (('source', index), ('target', 100 + index), ('val', 200 + index)):
                geotiff(f'{domain}/a/{index}.tif', grey(seed, 8), metres=1)
                geotiff(f'{domain}/b/{index}.tif', grey(seed, 1).repeat(4, 0).repeat(4, 1), metres=0.25)
                labels = blobs(seed)[1]
                save(Path(f'{domain}_labels/a/{index}.png'), labels)
                save(Path(f'{domain}_labels/b/{index}.png'), labels.repeat(4, 0).repeat(4, 1))
        flags = dict(source_images=['source/a', 'source/b'], source_labels=['source_labels/a', 'source_labels/b'])
        flags |= dict(target_images=['target/a', 'target/b'], val_images='val', val_labels='val_labels')
        init(**flags, classes=BLOB_CLASSES, device='cpu')
        patch.setattr(scale_search, 'surest_octave', lambda score: -1)
        runner = train(make_config(Path('adapt.py'), 'run', SHORT))
    return folder, runner


def alike(first, second):
    return first.shape == second.shape and np.abs(np.subtract(first, second, dtype=float)).mean() < 5


def test_every_set_shows_both_cameras_alike_in_training(two_cameras):
    domains, val = two_cameras[1].train_loop.domains, two_cameras[1].val_loop.dataloader.dataset
    for dataset, side in ((domains.whole_source, 128), (domains.whole_target, 64), (val, 64)):
        images = {'/'.join(Path(item['data_samples'].img_path).parts[-2:]): item['inputs'].numpy() for item in dataset}
        assert images['a/0.tif'].shape == (3, side, side)
        assert images['a/0.tif'].max() > 200
        assert alike(images['a/0.tif'], images['b/0.tif'])


def test_a_new_file_or_array_finds_the_settings_of_its_camera(two_cameras):
    folder = two_cameras[0]
    assert main(['export', str(folder / 'run'), '--out', 'model.cag']) == 0
    geotiff('between.tif', grey(200, 8).repeat(2, 0).repeat(2, 1), metres=0.5)
    for model in map(mmseg_cag.load, (folder / 'run', 'model.cag')):

        def seen(image, model=model):
            own = model.for_image(image)
            return own.prepared(own.read(image))['inputs'].numpy()

        wanted = seen(folder / 'val/a/0.tif')
        assert wanted.shape == (3, 64, 64)
        assert wanted.max() > 200
        for image in (folder / 'val/b/0.tif', tifffile.imread(folder / 'val/b/0.tif'), 'between.tif'):
            assert alike(seen(image), wanted)


def test_a_file_in_a_target_folder_has_its_settings_whatever_it_is_like(two_cameras):
    folder = two_cameras[0]
    model, dark = mmseg_cag.load(folder / 'run'), folder / 'target/a/dark/0.tif'
    geotiff(at(dark), grey(0, 1).repeat(4, 0).repeat(4, 1), metres=0.25)
    try:
        assert model.for_image(dark).reading == model.reading != model.for_image(shutil.copy(dark, '.')).reading
    finally:
        shutil.rmtree(dark.parent)


def test_an_export_with_one_pipeline_is_for_one_camera(two_cameras, capsys):
    run, like = str(two_cameras[0] / 'run'), two_cameras[0] / 'val/b/0.tif'
    assert main(['export', run, '--out', 'plain']) != 0
    assert '--like' in capsys.readouterr().err
    assert main(['export', run, '--out', 'plain', '--like', str(like)]) == 0
    loader, resize = Config.fromfile('plain/config.py').test_pipeline[:2]
    assert resize.scale_factor == 0.25
    assert np.max(loader.value_range) < 800


def test_a_file_with_other_pixels_than_its_folder_is_resized_to_match():
    for name, metres, side in (('usual', 1, 64), ('near', 1.2, 64), ('fine', 0.25, 256), ('default', 1000, 64)):
        geotiff(f'images/{name}.tif', cv2.resize(blobs(0)[0], (side, side)), metres=metres)
    folder = dict(metainfo=dict(classes=BLOB_CLASSES), data_prefix=dict(img_path='images'), pipeline=LOADED)
    with pytest.warns(UserWarning, match='default.tif.*not used'):
        dataset = FolderDataset(**folder, profiles=[dict(pixel_size=1)])
    assert [dataset[index]['img'].shape for index in range(4)] == [(64, 64, 3)] * 4
    with pytest.raises(CAGError, match="the key 'zoom'"):
        FolderDataset(**folder, profiles=[dict(zoom=2)])
