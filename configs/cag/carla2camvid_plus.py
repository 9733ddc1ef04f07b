# The plus recipe on real images, sized for two CPU cores.
_base_ = ['../_base_/models/efficientnet_lite0.py', '../_base_/datasets/carla2camvid.py', '../_base_/schedules/plus.py']

default_hooks = dict(anchors=dict(source_images=100), checkpoint=dict(interval=100))
