summary: NSS against SMC on four Inference Gym models with real data
tables: [gym_all]
# The paper's evaluation counts imply tripled chains on all four, and 150 leapfrog steps a temperature.
runs:
  - target: [eight_schools, german_credit]
    sampler: nss
    sampler.as_published: true
    sampler.steps_per_dimension: 3
    sampler.termination: -5.0
    seeds: 5
  - target: [sp500, radon_indiana]
    sampler: nss
    sampler.as_published: true
    sampler.steps_per_dimension: 3
    sampler.termination: -5.0
    sampler.num_delete: 500
    seeds: 5
  - target: &gym [eight_schools, german_credit, sp500, radon_indiana]
    sampler: smc_rw
    sampler.as_published: true
    sampler.steps_per_dimension: 15
    seeds: 5
  - {target: *gym, sampler: smc_hmc, sampler.as_published: true, sampler.num_steps: 15, sampler.num_leapfrog: 10, seeds: 5}
  - tag: old rule
    target: *gym
    each:
      - {sampler: smc_rw, sampler.as_published: true, sampler.steps_per_dimension: 15}
      - {sampler: smc_hmc, sampler.as_published: true, sampler.num_steps: 15, sampler.num_leapfrog: 10}
    sampler.temperature_rule: reversed_ess
    seeds: 5
  - {target: *gym, sampler: nss_plus, tag: ours, seeds: 5}
