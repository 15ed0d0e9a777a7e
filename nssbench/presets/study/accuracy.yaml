summary: The error of ln Z against time and evaluations, for nss_plus, the baselines and the peers
default: false
tables: [accuracy]
figures: [accuracy]
runs:
  - target: &targets [gaussian20, mog10, german_credit]
    sampler: nss_plus
    sampler.num_live: [250, 750, 2250]
    tag: ours
    seeds: 10
  - target: *targets
    sampler: nss
    sampler.as_published: true
    sampler.steps_per_dimension: 2
    each: &populations
      - {sampler.num_live: 250, sampler.num_delete: 25}
      - {sampler.num_live: 1000, sampler.num_delete: 100}
      - {sampler.num_live: 4000, sampler.num_delete: 400}
    seeds: 10
  - {target: *targets, sampler: [blackjax_nss, blackjax_nsswig], sampler.steps_per_dimension: 2, each: *populations, seeds: 10}
  - {target: *targets, sampler: smc_hmc, sampler.as_published: true, sampler.num_particles: [250, 1000, 4000], seeds: 10}
  - target: *targets
    sampler: [jaxns, dynesty, dynesty_dynamic, nautilus, ultranest_population]
    max_seconds: 3600
    seeds: 10
