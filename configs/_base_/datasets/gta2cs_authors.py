# GTA5 to Cityscapes with the authors' resizing and crop: to a width of 0.5 to 1.5 times 2,200, then 896 by 512.
_base_ = './gta2cs.py'

crop_size = (512, 896)
source_pipeline = _base_.source_pipeline
target_pipeline = _base_.target_pipeline
for _steps in (source_pipeline, target_pipeline):
    _steps[2].update(scale=(2200, 2200), ratio_range=(0.5, 1.5))
    _steps[3].update(crop_size=crop_size)
train_dataloader = dict(dataset=dict(pipeline=source_pipeline))
target_dataloader = dict(dataset=dict(dataset=dict(pipeline=target_pipeline)))
