# The loaders without their datasets, which a config from `mmseg-cag init` fills in.
train_dataloader = dict(batch_size=4, sampler=dict(type='InfiniteSampler', shuffle=True))
target_dataloader = dict(batch_size=4, dataset=dict(type='PseudoLabelDataset'))
val_dataloader = dict(batch_size=1, num_workers=0, sampler=dict(type='DefaultSampler', shuffle=False))
test_dataloader = val_dataloader
val_evaluator = dict(type='ClassIoUMetric')
test_evaluator = val_evaluator
