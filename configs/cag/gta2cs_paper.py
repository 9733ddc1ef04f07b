# GTA5 to Cityscapes by the paper's text, on the released network. The authors trained otherwise: see gta2cs.py.
_base_ = [
    '../_base_/models/deeplabv3plus_r101.py',
    '../_base_/datasets/gta2cs.py',
    '../_base_/schedules/paper.py',
    '../_base_/runtime.py',
]
