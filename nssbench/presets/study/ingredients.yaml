summary: What each part of nss_plus earns, by leaving it out
default: false
tables: [ingredients]
runs:
  - target: [mog20, mog20_dominant, funnel, fab_gmm40]
    each:
      - {sampler: nss_plus, tag: whole}
      - {sampler: nss_plus, sampler.jumps: false, tag: no jumps}
      - {sampler: nss_plus, sampler.climbers: false, tag: no climbers}
      - {sampler: nss_plus, sampler.num_scouts: 0, tag: no scouts}
      - {sampler: nss_plus, sampler.climbers: false, sampler.num_scouts: 0, tag: no climbers or scouts}
      - {sampler: nss_plus, sampler.max_passes: 1, tag: one pass}
      - {sampler: nss_plus, sampler.max_passes: 1, sampler.refine: false, tag: one pass and no bridge}
      - {sampler: nss, sampler.as_published: true, tag: none of them}
    seeds: 10
  # Gradients come into play above 32 dimensions.
  - target: radon_indiana
    sampler: nss_plus
    each: [{tag: whole}, {sampler.gradients: false, tag: no gradients}]
    seeds: 10
