summary: Every sampler on Neal's funnel
tables: [funnel]
figures: [funnel_app]
runs:
  - {target: funnel, sampler: slice, sampler.num_warmup: 0, seeds: 5}
  - {target: funnel, sampler: nuts, sampler.num_warmup: 100, seeds: 5}
  - {target: funnel, sampler: [nss, ns_rw], sampler.as_published: true, sampler.termination: -5.0, seeds: 5}
  - {target: funnel, sampler: [smc_ss, smc_rw, smc_irmh, smc_hmc], sampler.as_published: true, sampler.target_ess: 0.95, seeds: 5}
  - tag: old rule
    target: funnel
    sampler: [smc_ss, smc_rw, smc_irmh, smc_hmc]
    sampler.as_published: true
    sampler.target_ess: 0.95
    sampler.temperature_rule: reversed_ess
    seeds: 5
  - {target: funnel, sampler: nss_plus, tag: ours, seeds: 5}
