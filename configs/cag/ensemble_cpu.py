# What `mmseg-cag init` inherits on a CPU. It adds the data, and the settings that follow from the data.
_base_ = ['../_base_/models/lite0_with_dinov2.py', '../_base_/datasets/folders.py', '../_base_/schedules/default.py']

model = dict(partner=dict(backbone=dict(encoder=dict(size='base', kernels='auto'))))
