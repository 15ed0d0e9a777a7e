summary: An illustration of nested sampling's contours and quadrature
figures: [ns]
runs:
  - target: ill_conditioned_gaussian
    target.dimension: 2
    target.condition_number: 4.0
    sampler: nss
    sampler.as_published: true
    sampler.num_live: 100
    sampler.num_delete: 10
    sampler.num_steps: 10
    seeds: 1
