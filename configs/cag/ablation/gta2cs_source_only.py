# The row "Source only" of the paper's ablation table. The paper's figure: 34.1 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(warmup=None, num_stages=0)
