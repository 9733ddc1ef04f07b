# SYNTHIA to Cityscapes with the settings of gta2cs.py. The authors released none for this pair.
# The paper reports 44.5 mIoU over 16 classes. That has not been reproduced with this config.
_base_ = './gta2cs.py'

train_dataloader = dict(dataset=dict(type='SynthiaDataset', data_root=_base_.data_root + '/synthia'))
# The network keeps 19 outputs; three classes are never labelled, anchored or scored.
val_evaluator = test_evaluator = dict(unscored=['terrain', 'truck', 'train'])
