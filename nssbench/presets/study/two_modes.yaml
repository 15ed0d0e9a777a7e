summary: The error of a mode's weight, as two modes move apart and the dimension grows
default: false
tables: [two_modes]
figures: [mode_weights]
runs:
  - target: two_modes
    target.dimension: [4, 16, 64]
    target.distance: [4.0, 8.0, 16.0, 32.0]
    sampler: [nss_plus, nss, smc_hmc, smc_waste_free, parallel_tempering]
    seeds: 5
