# What `mmseg-cag init` inherits on a CPU without DINOv2, and what it inherited in the second release.
_base_ = ['../_base_/models/detail_lite0.py', '../_base_/datasets/folders.py', '../_base_/schedules/auto.py']

default_hooks = dict(checkpoint=dict(interval=200))
