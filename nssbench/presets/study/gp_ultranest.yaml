summary: NSS against UltraNest, JAXNS and dynesty on the Mauna Loa GP
tables: [gp_ultranest]
runs:
  - {target: gp_mauna_loa, sampler: nss, sampler.as_published: true, sampler.num_live: 500, sampler.num_delete: 250, seeds: 1}
  # The other libraries are set up as NSS is. The table's notes give their departures from their own defaults.
  - target: gp_mauna_loa
    each:
      - {sampler: ultranest_population, sampler.region: SimpleRegion}
      - {sampler: ultranest, sampler.region: SimpleRegion}
      - {sampler: jaxns}
      - {sampler: dynesty}
    sampler.num_live: 500
    sampler.steps_per_dimension: 1
    sampler.termination: -3.0
    seeds: 1
  - {target: gp_mauna_loa, sampler: nss_plus, tag: ours, seeds: 1}
