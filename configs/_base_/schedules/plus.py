_base_ = '../runtime.py'

optim_wrapper = dict(
    type='OptimWrapper',
    optimizer=dict(type='AdamW', lr=2e-3, weight_decay=0.01, fused=True),
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.1))),
)
_source = dict(source_jitter=dict(type='PhotometricJitter', domain='source'))
_rare = dict(type='RareClassSampler')
train_cfg = dict(
    type='CAGTrainLoop',
    pretrain=dict(iters=500, freeze_bn='backbone', augment=_source, sampler=_rare),
    warmup=dict(iters=50, lr=2e-4, losses=dict(adversarial=0.01), augment=_source, sampler=_rare),
    stage=dict(
        iters=150,
        lr=1e-3,
        losses=dict(target_ce=0.5, target_ce_prob=0.5),
        augment=dict(_source, mix=dict(type='ClassMix'), target_jitter=dict(type='PhotometricJitter')),
        sampler=_rare,
    ),
    stage2=dict(lr=5e-4),
    stage3=dict(lr=2.5e-4),
    num_stages=3,
)
default_hooks = dict(
    anchors=dict(
        relative_margin=0.47,
        prob_threshold=0.9,
        survey_images=64,
        upsample=2,
        thresholds=dict(type='ClassThresholds'),
        recentring=dict(type='AnchorRecentring'),
    )
)
