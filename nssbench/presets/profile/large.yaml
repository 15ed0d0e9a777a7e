summary: The paper's settings and seeds wherever they fit in three hours on two cores
rules:
  - where: {study: [gp_ultranest], sampler: [ultranest_population, ultranest, jaxns, dynesty]}
    set: {max_seconds: 1200}
  - where: {tag: [ours], target: [gp_mauna_loa]}
    set: {seeds: 1, max_seconds: 2400}

  # The paper's population and chains, at fewer values of α. The four runs at d = 100 take over an hour of one core.
  - where: {study: [evidence-different-samplers]}
    set: {seeds: 0}
  - where: {target.dimension: [2, 4, 10], target.alpha: [0.0, 0.5, 1.0]}
    set: {seeds: 1}
  - where: {target.dimension: [30, 100], target.alpha: [0.5]}
    set: {seeds: 1}
