# GTA5 to Cityscapes with the plus recipe. Not yet trained at full size.
_base_ = ['../_base_/models/deeplabv3plus_r101.py', '../_base_/datasets/gta2cs.py', '../_base_/schedules/plus_large.py']

# Pretraining updates the head's BatchNorm, and its image-pooling branch needs two images for that.
train_dataloader = dict(batch_size=2)
target_dataloader = dict(batch_size=2)
