summary: Slice sampling against three reflective kernels as the dimension grows
figures: [evidence-different-samplers]
runs:
  - target: gaussian_rastrigin
    target.dimension: [2, 4, 10, 30, 100, 300]
    target.alpha: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
    sampler: [nss, ns_gmc, ns_gmc2019, ns_rss]
    sampler.as_published: true
    sampler.steps_per_dimension: 25
    seeds: 1
