# HRNet-W48 with an FCN head, by inheritance alone. Not trained at full size.
_base_ = './gta2cs.py'

widths = (48, 96, 192, 384)
stages = {
    f'stage{n}': dict(num_modules=modules, num_branches=n, block='BASIC', num_blocks=(4,) * n, num_channels=widths[:n])
    for n, modules in ((2, 1), (3, 4), (4, 3))
}
stages['stage1'] = dict(num_modules=1, num_branches=1, block='BOTTLENECK', num_blocks=(4,), num_channels=(64,))
model = dict(
    backbone=dict(
        _delete_=True, type='HRNet', extra=stages, norm_cfg=_base_.norm_cfg,
        init_cfg=dict(type='Pretrained', checkpoint='open-mmlab://msra/hrnetv2_w48'),
    ),
    decode_head=dict(
        _delete_=True, type='FCNHead', in_channels=widths, in_index=(0, 1, 2, 3), input_transform='resize_concat',
        channels=256, kernel_size=1, num_convs=1, concat_input=False, num_classes=19, norm_cfg=_base_.norm_cfg,
        loss_decode=dict(type='CrossEntropyLoss', avg_non_ignore=True),
    ),
)  # fmt: skip
default_hooks = dict(anchors=dict(relative_margin=0.47))  # does not depend on the features' scale
