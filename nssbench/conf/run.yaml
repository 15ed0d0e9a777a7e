defaults:
  - target: null
  - sampler: null
  - _self_

seed: 0
precision: null  # float32 or float64; null means the prior's
max_seconds: null  # of sampling
max_evals: null
device: null  # cpu, gpu or tpu; null means JAX's choice
num_devices: 1  # that share each batch of likelihood calls
chunk_size: null  # the most points in one likelihood call on a device
checkpoint_seconds: 60
