"""Whole images stay on the training grid, and large ones go through windows."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import make_config, smoke_model
from mmengine.config import Config
from mmengine.dataset import pseudo_collate
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample

from mmseg_cag import equations
from mmseg_cag.api.exporting import plain_config
from mmseg_cag.datasets import RandomScaledCrop
from mmseg_cag.equations.windows import Windows
from mmseg_cag.methods.cag.labeller import Labeller

STRIDES = {
    'smoke': 8, 'carla2camvid_plus': 32, 'single_cpu': 32, 'gta2cs': 16, 'gta2cs_deeplabv2': 8,
    'gta2cs_hrnet_w48': 32, 'gta2cs_segformer_b5': 32, 'gta2cs_daformer': 32,
}  # fmt: skip


@pytest.mark.parametrize('name', STRIDES)
@torch.no_grad()
def test_every_shipped_network_at_each_size_across_its_stride(name):
    """Zeros surround the picture, so every size pads to one input, whose output the network alone gives."""
    settings, stride = make_config(f'cag/{name}.py', 'unused').model, STRIDES[name]
    shallow = {
        'ResNet': dict(depth=min(settings.backbone.get('depth', 0), 50)),
        'MixVisionTransformer': dict(num_layers=[1] * 4),
    }
    settings.backbone.update(shallow.get(settings.backbone.type, {}))  # depth has no part in the grid
    torch.manual_seed(0)
    model = MODELS.build(settings).eval()
    assert model.stride() == stride
    canvas = F.pad(torch.randn(1, 3, stride + 1, stride + 1), (0, stride - 1, 0, stride - 1))
    right = F.interpolate(
        model(canvas, mode='tensor'), canvas.shape[2:], mode='bilinear', align_corners=model.align_corners
    )
    for height in range(stride + 1, 2 * stride + 1):
        width = 3 * stride + 1 - height
        images = canvas[..., :height, :width]
        found = model.predict(images)[0].seg_logits.data if height % 2 else Labeller(model).logits(images)[0]
        assert (found - right[0, :, :height, :width]).abs().max() < 1e-3 * right.abs().max(), height


@pytest.mark.core
@pytest.mark.parametrize('side', range(33, 41))
@torch.no_grad()
def test_passes_and_flipped_views_keep_an_edge_in_its_place(side):
    """The network is swapped for block means, so an edge in the image must be an edge in the labels."""
    model = smoke_model().eval()
    model.set_anchors(torch.tensor([-1.0, 1, 9, 9, 9, 9])[:, None].expand(6, 32), torch.arange(6) < 2)

    def block_means(images):
        assert images.shape[-1] % 8 == 0
        means = F.avg_pool2d(images[:, :1], 4)
        return means.expand(-1, 32, -1, -1), torch.cat([-means, means, *[means * 0] * 4], dim=1)

    model.features_and_logits = block_means
    image = torch.where(torch.arange(side) >= 24, 1.0, -1.0).expand(1, 3, 16, side)
    labels = Labeller(model, upsample=4).labels(image, torch.zeros(2, 6) - 1)
    assert labels[:, 0].tolist() == [[0] * 24 + [1] * (side - 24)] * 2


@pytest.mark.parametrize(('size', 'upsample'), [(33, 1), (36, 1), (37, 2), (39, 4)])
def test_cut_back_keeps_the_position_of_each_cell(size, upsample):
    centres = (torch.arange(10.0) * 4 + 2).expand(1, 1, 1, 10)
    cells = equations.cut_back(centres, (4, 40), (4, size), upsample)[0, 0, 0]
    right = (torch.arange(len(cells)) + 0.5) * size / len(cells)
    torch.testing.assert_close(cells[2:-2], right[2:-2])


@pytest.mark.core
@torch.no_grad()
def test_an_export_pads_as_we_do():
    cfg, ours = make_config('cag/smoke.py', 'unused'), smoke_model().eval()
    ours.dataset_meta = {}
    stock = MODELS.build(Config(plain_config(cfg, ours)).model).eval()
    stock.load_state_dict(ours.state_dict())
    for side in range(33, 41):
        pixels = torch.randint(256, (3, side, 73 - side))
        logits = [
            model.test_step(
                pseudo_collate(
                    [
                        {
                            'inputs': pixels,
                            'data_samples': SegDataSample(
                                metainfo=dict(img_shape=tuple(pixels.shape[1:]), ori_shape=tuple(pixels.shape[1:]))
                            ),
                        }
                    ]
                )
            )[0].seg_logits.data
            for model in (ours, stock)
        ]
        torch.testing.assert_close(*logits, atol=1e-4, rtol=1e-4)


@pytest.mark.core
@pytest.mark.parametrize('seed', range(10))
def test_windows_cover_an_image_once_and_their_weights_sum_to_one(seed):
    random = np.random.default_rng(seed)
    shape, size = random.integers(1, 60, 2).tolist(), random.integers(2, 20, 2).tolist()
    windows = Windows(size, [int(random.integers(side // 2 + 1)) for side in size])
    picture, blended, count = torch.rand(2, *shape), torch.zeros(2, *shape), torch.zeros(shape)
    for box, piece in windows.blend(lambda box: picture[(..., *box)], shape):
        blended[(..., *box)] += piece
    for box in windows.tiles(shape):
        count[box] += 1
    torch.testing.assert_close(blended, picture)
    assert (count == 1).all()


def test_an_overlap_fades_from_one_window_to_the_next():
    pieces = Windows((1, 8), (0, 4)).blend(lambda box: torch.full((1, 8), float(box[1].start)), (1, 12))
    assert torch.cat([piece for _, piece in pieces], dim=1)[0].tolist() == [0] * 4 + [0.5, 1.5, 2.5, 3.5] + [4] * 4


@pytest.mark.parametrize('seed', range(5))
def test_a_scaled_crop_keeps_labels_on_their_pixels_and_the_drawn_class_in_view(seed):
    np.random.seed(seed)
    labels = np.random.randint(4, size=(9, 12), dtype=np.uint8).repeat(10, 0).repeat(10, 1)
    labels[70:80, 20:30] = 5
    results = dict(img=np.dstack([labels * 40] * 3), gt_seg_map=labels, seg_fields=['gt_seg_map'], focus_class=5)
    crop = RandomScaledCrop((24, 40), scale_factor=0.8, ratio_range=(0.7, 1.4), turn=True)(results)
    assert crop['img'].shape == (24, 40, 3)
    assert (crop['img'][..., 0] == crop['gt_seg_map'] * 40).mean() > 0.75
    unblended = (crop['img'][..., 0] % 40 == 0) & (np.abs(np.gradient(crop['img'][..., 0].astype(int))).sum(0) == 0)
    assert (crop['img'][..., 0] == crop['gt_seg_map'] * 40)[unblended].all()
    assert crop['gt_seg_map'].max() == 5
