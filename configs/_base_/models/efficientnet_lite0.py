# A network small enough for a CPU. Its ImageNet weights come with the `small` extra.
model = dict(
    type='CAGSegmentor',
    data_preprocessor=dict(
        type='SegDataPreProcessor', mean=[127.0] * 3, std=[128.0] * 3, bgr_to_rgb=True, size_divisor=1
    ),
    backbone=dict(type='EfficientNetLite0', out_indices=(2, 4, 6), frozen_stages=2),
    decode_head=dict(
        type='SegformerHead',
        in_channels=[40, 112, 320],
        in_index=[0, 1, 2],
        channels=64,
        num_classes=10,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='CrossEntropyLoss', avg_non_ignore=True),
    ),
    distance_loss=dict(type='AnchorDistanceLoss', normalize='channels'),
    discriminator=dict(type='DomainDiscriminator', source='softmax'),
    test_cfg=dict(mode='whole'),
)
