summary: The default sampler on the hard targets
tables: [gpu_hard]
runs:
  - each:
      - {target: sp500}
      - {target: lj13}
      - {target: phi4}
      - {target: alanine_dipeptide}
      - {target: many_well, target.dimension: 128}
      - {target: elbo_gmm40, target.dimension: 50}
    sampler: nss_plus
    costly_metrics: false
    max_seconds: 45
