# GTA5 to Cityscapes: the released network, with the paper's equations and settings.
# The paper reports 50.2 mIoU. That has not been reproduced with this config.
_base_ = [
    '../_base_/models/deeplabv3plus_r101.py',
    '../_base_/datasets/gta2cs.py',
    '../_base_/schedules/paper.py',
    '../_base_/runtime.py',
]
