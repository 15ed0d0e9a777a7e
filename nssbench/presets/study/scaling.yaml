summary: Run time and accuracy against the batch size k and the population m
tables: [scaling]
figures: [scaling_credit, gpu_scaling]
runs:
  - tag: batch
    each:
      - {target: gp_airline}
      - {target: german_credit, sampler.steps_per_dimension: 3, sampler.termination: -5.0}
    sampler: nss
    sampler.as_published: true
    sampler.num_delete: [10, 50, 100, 250, 500, 750, 900]
    seeds: 1
  - tag: population
    target: gp_airline
    sampler: nss
    sampler.as_published: true
    each: &populations
      - {sampler.num_live: 100, sampler.num_delete: 50}
      - {sampler.num_live: 200, sampler.num_delete: 100}
      - {sampler.num_live: 500, sampler.num_delete: 250}
      - {sampler.num_live: 1000, sampler.num_delete: 500}
      - {sampler.num_live: 2000, sampler.num_delete: 1000}
      - {sampler.num_live: 4000, sampler.num_delete: 2000}
    seeds: 1
  - tag: population
    target: german_credit
    sampler: nss
    sampler.as_published: true
    sampler.steps_per_dimension: 3
    sampler.termination: -5.0
    each: *populations
    seeds: 1
