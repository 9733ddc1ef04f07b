# An existing OpenMMLab environment, with compiled mmcv, for `make test-mmcv21`.
channels:
  - conda-forge
dependencies:
  - python=3.10
  - pytorch=2.1.*=cpu*
  - mmcv=2.1.0=cpu*
  - numpy=1.26
  - pip
