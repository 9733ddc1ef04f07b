# The plus recipe without stages: an averaged teacher labels each batch, and the anchors move slowly.
# It is one long `stage1`, which stores no pseudo-labels.
_base_ = './carla2camvid_plus.py'

train_cfg = dict(
    num_stages=1,
    stage=dict(iters=450, teacher=dict(type='MeanTeacher', consensus=dict(type='Consensus', mutual=True))),
)
