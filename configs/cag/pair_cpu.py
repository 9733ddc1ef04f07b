# What `mmseg-cag init` inherits on a CPU. It adds the data, and the settings that follow from the data.
_base_ = ['../_base_/models/lite0_with_dinov2.py', '../_base_/datasets/folders.py', '../_base_/schedules/pair.py']

default_hooks = dict(checkpoint=dict(interval=250))
