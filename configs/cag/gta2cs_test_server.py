# Label-id PNGs of the Cityscapes test split: tools/test.py THIS_CONFIG CHECKPOINT --out DIR
_base_ = './gta2cs.py'

test_dataloader = dict(dataset=dict(data_prefix=dict(_delete_=True, img_path='leftImg8bit/test')))
test_evaluator = dict(format_only=True, cityscapes_ids=True)
