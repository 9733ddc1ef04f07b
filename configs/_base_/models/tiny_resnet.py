# A toy of stock parts, trained from scratch on the generated scenes.
model = dict(
    type='CAGSegmentor',
    data_preprocessor=dict(
        type='SegDataPreProcessor', mean=[127.5] * 3, std=[64.0] * 3, bgr_to_rgb=True, size_divisor=1
    ),
    backbone=dict(
        type='ResNet', depth=18, stem_channels=16, base_channels=16,
        num_stages=2, strides=(1, 2), dilations=(1, 2), out_indices=(0, 1),
    ),
    decode_head=dict(
        type='SegformerHead',
        in_channels=[16, 32],
        in_index=[0, 1],
        channels=32,
        num_classes=6,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='CrossEntropyLoss', avg_non_ignore=True),
    ),
    distance_loss=dict(type='AnchorDistanceLoss', normalize='channels'),
    discriminator=dict(type='DomainDiscriminator', source='softmax', channels=(16, 32, 32, 32)),
    test_cfg=dict(mode='whole'),
)  # fmt: skip
