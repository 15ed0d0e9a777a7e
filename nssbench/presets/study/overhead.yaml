summary: What finding the schedule on the fly costs, against a replay of a fixed one
tables: [overhead]
runs:
  - target: [gaussian20, mog20_dominant]
    each:
      - {sampler: nss, sampler.as_published: true}
      - {sampler: nss, sampler.as_published: true, sampler.replay: true, tag: replay}
      - {sampler: smc_irmh, sampler.as_published: true}
      - {sampler: smc_irmh, sampler.as_published: true, sampler.replay: true, tag: replay}
      - {sampler: ais, sampler.as_published: true}
    seeds: 5
