# What `mmseg-cag init` inherits on a CPU without DINOv2's weights: the default recipe with one member.
_base_ = ['../_base_/models/detail_lite0.py', '../_base_/datasets/folders.py', '../_base_/schedules/default.py']
