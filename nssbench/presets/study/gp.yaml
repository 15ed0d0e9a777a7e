summary: Marginalising the hyperparameters of a Gaussian process on two real series
tables: [gp]
figures: [gp_prediction]
runs:
  - {target: &series [gp_mauna_loa, gp_airline], sampler: nss, sampler.as_published: true, sampler.num_live: 500, sampler.num_delete: 250, seeds: 5}
  - {target: *series, sampler: smc_rw, sampler.as_published: true, sampler.num_particles: 500, seeds: 5}
  - {target: *series, sampler: smc_hmc, sampler.as_published: true, sampler.num_particles: 500, sampler.num_leapfrog: 10, seeds: 5}
  - {target: *series, sampler: nuts, sampler.num_draws: 1000, seeds: 5}
  - {target: *series, sampler: nss_plus, tag: ours, seeds: 5}
