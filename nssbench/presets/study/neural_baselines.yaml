summary: The classical baselines on the targets of the neural-sampler literature
default: false
tables: [neural_baselines]
runs:
  - each:
      - {target: fab_gmm40}
      - {target: neal_funnel10}
      - {target: many_well32}
      - {target: double_well5}
      - {target: double_well50}
      - {target: sonar}
      - {target: ionosphere}
      - {target: brownian}
      - {target: elbo_gmm40, target.dimension: 2}
      - {target: elbo_gmm40, target.dimension: 50}
      - {target: student_mixture, target.dimension: 2}
      - {target: student_mixture, target.dimension: 50}
    sampler: [nss_plus, nss, smc_hmc, smc_rw, smc_waste_free, parallel_tempering]
    costly_metrics: true
    seeds: 5
  - target: [dw4, lj13, crowder_seeds, elbo_credit, robot1, robot4]
    sampler: &baselines [nss_plus, nss, smc_hmc, smc_waste_free, parallel_tempering]
    costly_metrics: true
    seeds: 5
  # On one core some of these would take many hours. They end as partial runs, which the table marks.
  - each:
      - {target: many_well, target.dimension: 128}
      - {target: phi4}
      - {target: lgcp}
    sampler: *baselines
    costly_metrics: true
    max_seconds: 3600
    seeds: 5
  # Even the default sampler takes over ten minutes a seed here.
  - target: lj55
    sampler: *baselines
    costly_metrics: true
    max_seconds: 3600
    seeds: 2
