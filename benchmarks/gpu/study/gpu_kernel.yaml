summary: NSS against BlackJAX with the same kernel, and NSS on S&P 500 at the paper's settings
tables: [gpu_kernel]
runs:
  - target: [mog10, gaussian20, german_credit]
    each:
      - {sampler: nss, sampler.as_published: true}
      - {sampler: blackjax_nss}
    seeds: 3
  - target: sp500
    sampler: nss
    sampler.as_published: true
    sampler.steps_per_dimension: 3
    sampler.termination: -5.0
    sampler.num_delete: 500
    max_seconds: 60
    seeds: 3
