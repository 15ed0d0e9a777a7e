summary: The error of ln Z on mixtures in 10 and 20 dimensions, over ten seeds and merged
tables: [dimension_scaling]
figures: [dimension_scaling]
runs:
  - {target: [mog10, mog20], sampler: [nss, smc_rw, smc_hmc], sampler.as_published: true, seeds: 10}
  - {target: [mog10, mog20], sampler: nss_plus, tag: ours, seeds: 10}
