summary: The neural samplers, with wider networks and larger batches than their defaults
tables: [gpu_neural]
runs:
  - target: many_well32
    sampler: [flow_vi, fab, pis, dds, cmcd, scld]
    sampler.width: 256
    sampler.batch_size: 2048
    max_seconds: 50
