# SegFormer MiT-B5, by inheritance alone. Not trained at full size.
_base_ = './gta2cs.py'

checkpoint = 'https://download.openmmlab.com/mmsegmentation/v0.5/pretrain/segformer/mit_b5_20220624-658746d9.pth'
model = dict(
    backbone=dict(
        _delete_=True, type='MixVisionTransformer', embed_dims=64, num_layers=[3, 6, 40, 3],
        num_heads=[1, 2, 5, 8], drop_path_rate=0.1, init_cfg=dict(type='Pretrained', checkpoint=checkpoint),
        with_cp=True,  # recomputes each block in the backward pass, so that a step fits a 16 GB card
    ),
    decode_head=dict(
        _delete_=True, type='SegformerHead', in_channels=[64, 128, 320, 512], in_index=[0, 1, 2, 3], channels=256,
        num_classes=19, norm_cfg=_base_.norm_cfg, loss_decode=dict(type='CrossEntropyLoss', avg_non_ignore=True),
    ),
)  # fmt: skip
default_hooks = dict(anchors=dict(relative_margin=0.47))  # does not depend on the features' scale
optim_wrapper = dict(
    optimizer=dict(_delete_=True, type='AdamW', lr=6e-5, weight_decay=0.01),
    paramwise_cfg=dict(custom_keys=dict(decode_head=dict(lr_mult=10), norm=dict(decay_mult=0))),
)
train_cfg = dict(pretrain=dict(ramp=1500))
