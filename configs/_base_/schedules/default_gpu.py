# The default recipe on a GPU: more steps and images, in mixed precision.
_base_ = './default.py'

optim_wrapper = dict(type='AmpOptimWrapper')  # bf16, or fp16 on a GPU without it
env_cfg = dict(allow_tf32=True)  # for validation, which runs in float32
train_cfg = dict(pretrain=dict(iters=4000, ramp=200), warmup=dict(ramp=50), stage=dict(iters=1000, ramp=50))
default_hooks = dict(
    views=None,  # an encoder that learns has no features to keep
    anchors=dict(source_images=200, survey_images=100),
    trust=dict(images=48),
    assessment=dict(images=48),
    checkpoint=dict(interval=500),
)
