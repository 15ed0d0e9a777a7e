summary: Sample quality against the length of the inner chains
figures: [ablation_mcmc_steps]
runs:
  # The MMD scatters by half its size, so five seeds cannot tell whether it has levelled off.
  - {target: mog10, sampler: nss, sampler.as_published: true, sampler.num_steps: [1, 3, 5, 7, 9, 11, 13, 15, 17, 20], seeds: 20}
  # The paper gives 5, 15, …, 250; past 55 we take wider strides.
  - {target: mog10, sampler: smc_rw, sampler.as_published: true, sampler.num_steps: [5, 15, 25, 35, 45, 55, 75, 100, 150, 200, 250], seeds: 5}
  - {target: mog10, sampler: smc_hmc, sampler.as_published: true, sampler.num_steps: [1, 2, 4, 6, 8, 10], seeds: 5}
