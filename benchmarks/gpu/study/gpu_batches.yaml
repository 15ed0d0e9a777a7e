summary: NSS, 32 seeds at a time
tables: [gpu_batches]
runs:
  # Seed 0 runs alone, and the first of the two batches warms the device.
  - {target: [mog10, gaussian20, german_credit], sampler: nss, sampler.as_published: true, seeds: 65}
