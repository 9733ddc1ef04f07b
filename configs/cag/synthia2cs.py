# SYNTHIA to Cityscapes: the released network, with the paper's equations and settings.
# The paper reports 44.5 mIoU over 16 classes. That has not been reproduced with this config.
_base_ = [
    '../_base_/models/deeplabv3plus_r101.py',
    '../_base_/datasets/synthia2cs.py',
    '../_base_/schedules/paper.py',
    '../_base_/runtime.py',
]
