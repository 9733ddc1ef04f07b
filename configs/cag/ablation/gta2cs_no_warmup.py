# The run without warm-up, for which the paper reports a drop of 6.3 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(warmup=None)
