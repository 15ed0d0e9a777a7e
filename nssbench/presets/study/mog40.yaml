summary: Every sampler on forty modes in two dimensions
tables: [mog40]
figures: [mog]
runs:
  - {target: mog40, sampler: slice, sampler.num_warmup: 0, seeds: 5}
  - {target: mog40, sampler: nuts, sampler.num_warmup: 100, seeds: 5}
  - {target: mog40, sampler: [nss, ns_rw], sampler.as_published: true, seeds: 5}
  - {target: mog40, sampler: [smc_ss, smc_rw, smc_irmh, smc_hmc], sampler.as_published: true, seeds: 5}
  - tag: old rule
    target: mog40
    sampler: [smc_ss, smc_rw, smc_irmh, smc_hmc]
    sampler.as_published: true
    sampler.temperature_rule: reversed_ess
    seeds: 5
  - {target: mog40, sampler: nss_plus, tag: ours, seeds: 5}
