# DACS (Tranheden et al., WACV 2021): from the first step, a mean teacher labels the target, and the student learns
# those labels on target images with source classes pasted in.
method = dict(
    name='dacs',
    stage=dict(
        losses=dict(target_ce_prob=1.0),
        # The teacher labels under its running statistics, as the methods with stored labels do. Both domains share a
        # forward pass, so that the student is normalised alike; any gap between the two would add up in the labels.
        teacher=dict(type='BatchQualityTeacher', momentum=0.01, threshold=0.968, batch_statistics=False),
        augment=dict(mix=dict(type='ClassMix'), jitter=dict(type='HSVJitterAndBlur', strength=0.25)),
    ),
    num_stages=1,
)
