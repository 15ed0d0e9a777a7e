summary: Every table and figure at toy size, to prove the plumbing; a few minutes
# Compiling is nearly all of the cost, so few cells run, and studies share them.
rules:
  - set:
      seeds: 1
      sampler.num_live: 60
      sampler.num_delete: 30
      sampler.termination: -3.0
      sampler.num_particles: 60
      sampler.target_ess: 0.5
      sampler.num_steps: 3
      sampler.steps_per_dimension: 1
      sampler.num_leapfrog: 3
      sampler.num_draws: 100
      sampler.num_warmup: 20
      sampler.max_doublings: 4
      target.num_months: 48
      measurement.num_chains: 500
  - where: {target: [mog40, mog10]}
    set: {seeds: 2}
  - where: {sampler: [ultranest, ultranest_population, dynesty]}
    set: {max_seconds: 2}

  # Most targets get NSS alone. The tests run every sampler.
  - where: {sampler: [slice, nuts, ns_rw, smc_ss, smc_irmh, smc_hmc, smc_rw, ais, jaxns, ultranest, nss_plus]}
    set: {seeds: 0}
  - where: {target: [mog20_dominant, sp500, radon_indiana]}
    set: {seeds: 0}
  - where: {target: [mog40], sampler: [slice, smc_rw, nss_plus]}
    set: {seeds: 2}
  - where: {target: [mog10], sampler: [smc_rw]}
    set: {seeds: 2}
  - where: {tag: [old rule]}
    set: {seeds: 0}

  - where: {study: [ablation_mcmc_steps, scaling, evidence-different-samplers]}
    set: {seeds: 0}
  - where: {study: [ablation_mcmc_steps], sampler.num_steps: [3]}
    set: {seeds: 2}
  - where: {study: [scaling], sampler.num_live: [1000], sampler.num_delete: [500]}
    set: {seeds: 1}
  - where: {study: [evidence-different-samplers], target.dimension: [2], target.alpha: [0.5], sampler: [nss, ns_rss]}
    set: {seeds: 1}
  - where: {measurement.dimension: [4, 30, 50, 100, 300, 1000]}
    set: {skip: true}

  - where: {study: [accuracy, ingredients, neural_baselines, two_modes]}
    set: {seeds: 0}
  - where: {study: [accuracy], target: [mog10], sampler: [nss_plus, nss, blackjax_nsswig, dynesty]}
    set: {seeds: 2}
  - where: {study: [ingredients], target: [funnel], sampler.jumps: [true], sampler.num_scouts: [null]}
    set: {seeds: 1}
  - where: {study: [neural_baselines], target: [fab_gmm40], planned_evals: [100000]}
    set: {seeds: 1, costly_metrics: false}
  - where: {study: [two_modes], target.dimension: [4], target.distance: [8.0], sampler: [nss]}
    set: {seeds: 1}
