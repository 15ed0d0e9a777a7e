summary: NSS against SMC on the three synthetic targets; the main table
tables: [synthetic]
runs:
  - {target: [mog40, mog10], sampler: [nss, smc_rw, smc_hmc], sampler.as_published: true, seeds: 5}
  - {target: funnel, sampler: nss, sampler.as_published: true, sampler.termination: -5.0, seeds: 5}
  - {target: funnel, sampler: [smc_rw, smc_hmc], sampler.as_published: true, sampler.target_ess: 0.95, seeds: 5}
  - {target: [mog40, mog10, funnel], sampler: nss_plus, tag: ours, seeds: 5}
