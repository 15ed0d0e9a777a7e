summary: The classical baselines on the ten targets of the neural-sampler literature
default: false
tables: [neural_baselines]
runs:
  - target: [fab_gmm40, neal_funnel10, many_well32, double_well5, double_well50, sonar, ionosphere, brownian]
    sampler: &baselines [nss_plus, nss, smc_hmc, smc_rw, parallel_tempering]
    seeds: 5
  - target: [elbo_gmm40, student_mixture]
    target.dimension: [2, 50]
    sampler: *baselines
    seeds: 5
