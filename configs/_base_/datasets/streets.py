# Generated street scenes: day is the source and dusk is the target.
train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadAnnotations'),
    dict(type='RandomResize', scale=(128, 96), ratio_range=(0.9, 1.25), keep_ratio=True),
    dict(type='RandomClassCrop', crop_size=(80, 80)),
    dict(type='RandomFlip', prob=0.5),
    dict(type='PackSegInputs'),
]
test_pipeline = [dict(type='LoadImageFromFile'), dict(type='LoadAnnotations'), dict(type='PackSegInputs')]
tta_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='TestTimeAug', transforms=[[dict(type='RandomFlip', prob=prob) for prob in (0.0, 1.0)],
                                         [dict(type='LoadAnnotations')], [dict(type='PackSegInputs')]]),
]  # fmt: skip

_streets = dict(type='GeneratedStreetsDataset', size=(96, 128), cache=True)
train_dataloader = dict(
    batch_size=4,
    num_workers=0,
    sampler=dict(type='InfiniteSampler', shuffle=True),
    dataset=dict(_streets, split='source', count=100, pipeline=train_pipeline),
)
target_dataloader = dict(
    batch_size=4,
    dataset=dict(type='PseudoLabelDataset', dataset=dict(_streets, split='target', count=100, pipeline=train_pipeline)),
)
val_dataloader = dict(
    batch_size=1,
    num_workers=0,
    sampler=dict(type='DefaultSampler', shuffle=False),
    dataset=dict(_streets, split='val', count=40, pipeline=test_pipeline),
)
test_dataloader = val_dataloader
val_evaluator = dict(type='ClassIoUMetric')
test_evaluator = val_evaluator
