summary: What finding the schedule on the fly costs, against a replay of a fixed one
tables: [overhead]
runs:
  - target: [gaussian20, mog20_dominant]
    each:
      - {sampler: nss}
      - {sampler: nss, sampler.replay: true, tag: replay}
      - {sampler: smc_irmh}
      - {sampler: smc_irmh, sampler.replay: true, tag: replay}
      - {sampler: ais}
    seeds: 5
