# What `mmseg-cag init` inherits on a GPU without DINOv2's weights. Not yet trained at full size.
_base_ = ['../_base_/models/detail_lite0.py', '../_base_/datasets/folders.py', '../_base_/schedules/default_gpu.py']
