# GTA5 to Cityscapes with the network, step and schedule of the authors' code, for four GPUs.
# The paper reports 50.2 mIoU. That has not been reproduced with this config. gta2cs_paper.py follows the paper's text.
_base_ = [
    '../_base_/models/deeplabv3plus_r101.py',
    '../_base_/datasets/gta2cs_authors.py',
    '../_base_/schedules/authors.py',
    '../_base_/runtime.py',
]

model = dict(distance_loss=dict(mode='authors', min_pixels=10))
default_hooks = dict(anchors=dict(anchor_mean='images', min_pixels=10))
