# A small convolutional network, and a partner on a frozen DINOv2-small. Both predict at stride 2.
_base_ = './detail_lite0.py'

model = dict(
    type='PairedSegmentor',
    partner=dict(
        backbone=dict(type='DetailedDINOv2', encoder=dict(size='small', out_indices=(3, 7, 11)), widths=(12, 24, 64)),
        decode_head=dict(
            type='DetailHead',
            in_channels=[12, 24, 64],
            in_index=[0, 1, 2],
            widths=(12, 24, 36),
            norm_cfg=dict(type='BN'),
            loss_decode=dict(type='CrossEntropyLoss', avg_non_ignore=True),
        ),
    ),
)
