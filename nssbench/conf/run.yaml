defaults:
  - target: null
  - sampler: null
  - _self_

seed: 0
precision: null  # float32 or float64; null means the prior's
max_seconds: null  # of sampling
max_evals: null
