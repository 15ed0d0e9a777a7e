summary: Every table and figure on the real data, with costly cells reduced and marked
# Rules apply in order to the cells that `where` matches. `scale` multiplies the population sizes.
# Within a table and a target, every sampler is reduced alike. With no seeds, a cell is not run.
rules:
  - where: {study: [gym_all], target: [german_credit, sp500, radon_indiana]}
    set: {seeds: 1}
  - where: {study: [gym_all], target: [sp500, radon_indiana]}
    scale: 0.4

  - where: {study: [gp]}
    set: {seeds: 1}
  - where: {study: [gp], target: [gp_mauna_loa]}
    scale: 0.15
  - where: {study: [gp], sampler: [nuts]}
    scale: 0.2
    set: {sampler.num_warmup: 200}
  - where: {study: [gp_ultranest]}
    scale: 0.2
    set: {target.num_months: 72, max_seconds: 15}

  - where: {tag: [old rule]}
    set: {seeds: 0}

  - where: {study: [overhead]}
    set: {seeds: 2}
  - where: {study: [overhead], target: [mog20_dominant]}
    set: {seeds: 1}

  - where: {tag: [ours], target: [funnel]}
    set: {seeds: 2}
  - where: {study: [dimension_scaling], tag: [ours]}
    set: {seeds: 5}
  - where: {study: [gym_all, gp, gp_ultranest], tag: [ours]}
    set: {seeds: 0}

  - where: {study: [ablation_mcmc_steps, scaling, evidence-different-samplers]}
    set: {seeds: 0}
  - where: {study: [ablation_mcmc_steps], sampler: [nss], sampler.num_steps: [1, 3, 7, 20]}
    set: {seeds: 5}
  - where: {study: [ablation_mcmc_steps], sampler: [smc_rw], sampler.num_steps: [5, 55, 250]}
    set: {seeds: 5}
  - where: {study: [ablation_mcmc_steps], sampler: [smc_hmc], sampler.num_steps: [1, 10]}
    set: {seeds: 5}

  - where: {study: [scaling], target: [gp_airline], sampler.num_live: [200, 500]}
    set: {seeds: 1}
  - where: {study: [scaling], target: [german_credit], sampler.num_live: [200, 1000], sampler.num_delete: [100, 500, 900]}
    set: {seeds: 1}

  - where: {study: [evidence-different-samplers], target.dimension: [2, 30], target.alpha: [0.5]}
    scale: 0.2
    set: {seeds: 1, sampler.steps_per_dimension: 3}

  - where: {measurement.dimension: [4, 1000]}
    set: {skip: true}

  # These studies run only when named.
  - where: {study: [accuracy, ingredients, two_modes]}
    set: {seeds: 3}
  - where: {study: [neural_baselines]}
    set: {seeds: 1}
  - where: {study: [neural_baselines], planned_evals: [10000000]}
    set: {seeds: 0}
  - where: {study: [neural_baselines, two_modes]}
    set: {max_seconds: 120}
  - where: {study: [accuracy], sampler: [jaxns, dynesty, dynesty_dynamic, nautilus, ultranest_population]}
    set: {max_seconds: 60}
  - where: {study: [accuracy], sampler.num_live: [2250, 4000]}
    set: {seeds: 0}
  - where: {study: [accuracy], sampler.num_particles: [4000]}
    set: {seeds: 0}
