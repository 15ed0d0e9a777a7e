summary: The default sampler on the two largest targets
tables: [gpu_large]
runs:
  - {target: [lgcp, lj55], sampler: nss_plus, costly_metrics: false, max_seconds: 150}
