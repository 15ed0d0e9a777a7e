summary: Classical and neural samplers on the targets of the neural-sampler literature
default: false
board: true
tables: [neural_baselines]
runs:
  - &up_to_64_dimensions
    each:
      - {target: fab_gmm40}
      - {target: elbo_gmm40, target.dimension: 2}
      - {target: student_mixture, target.dimension: 2}
      - {target: double_well5}
      - {target: dw4}
      - {target: neal_funnel10}
      - {target: robot1}
      - {target: robot4}
      - {target: elbo_credit}
      - {target: crowder_seeds}
      - {target: many_well32}
      - {target: brownian}
      - {target: ionosphere}
      - {target: lj13}
      - {target: double_well50}
      - {target: elbo_gmm40, target.dimension: 50}
      - {target: student_mixture, target.dimension: 50}
      - {target: alanine_dipeptide}
      - {target: sonar}
    sampler: &classical [nss_plus, nss, smc_hmc, smc_waste_free, parallel_tempering]
    planned_evals: &budgets [100000, 1000000, 10000000]
    costly_metrics: true
    seeds: 3
  - <<: *up_to_64_dimensions
    sampler: [nss_plus, flow_vi, fab, pis, dds, cmcd, scld]
    planned_evals: null

  - &above_64_dimensions
    each:
      - {target: many_well, target.dimension: 128}
      - {target: lj55}
      - {target: phi4}
      - {target: lgcp}
    sampler: *classical
    planned_evals: *budgets
    costly_metrics: true
    seeds: 3
  - <<: *above_64_dimensions
    sampler: [nss_plus, flow_vi, cmcd]
    planned_evals: null
