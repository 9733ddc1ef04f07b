# SYNTHIA to Cityscapes. The network keeps 19 outputs; three classes are never labelled, anchored or scored.
_base_ = './gta2cs.py'

source_pipeline = [
    dict(step, scale=(1280, 760)) if step['type'] == 'RandomResize' else step for step in _base_.source_pipeline
]
train_dataloader = dict(
    dataset=dict(type='SynthiaDataset', data_root=_base_.data_root + '/synthia', pipeline=source_pipeline)
)
val_evaluator = dict(unscored=['terrain', 'truck', 'train'])
test_evaluator = val_evaluator
