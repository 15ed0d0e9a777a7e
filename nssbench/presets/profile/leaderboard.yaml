summary: The part of neural_baselines that ships with the package; about 50 minutes on two cores
# No cell is reduced. The default sampler runs on every target, and the others on four of the smaller ones.
rules:
  - where: {study: [neural_baselines], sampler: [nss, smc_hmc, smc_rw, smc_waste_free, parallel_tempering]}
    set: {seeds: 0}
  - where:
      study: [neural_baselines]
      target: [fab_gmm40, neal_funnel10, many_well32, dw4]
      sampler: [nss, smc_hmc, smc_waste_free, parallel_tempering]
    set: {seeds: 5}
