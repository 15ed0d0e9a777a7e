summary: NSS against UltraNest, JAXNS and dynesty on the Mauna Loa GP
tables: [gp_ultranest]
runs:
  - {target: gp_mauna_loa, sampler: nss, sampler.num_live: 500, sampler.num_delete: 250, seeds: 1}
  - {target: gp_mauna_loa, sampler: [ultranest_population, ultranest, jaxns, dynesty], sampler.num_live: 500, seeds: 1}
  - {target: gp_mauna_loa, sampler: nss_plus, tag: ours, seeds: 1}
