summary: The leaderboard, less the cells that are too costly for a CPU; many hours of one core
# No cell is reduced, and cost alone spares one, whatever its sampler.
rules:
  # A run is stopped after 20 minutes of sampling.
  - set: {max_seconds: 1200}
  # A plan or a training fixes a cell's calls beforehand. The cell is not started if those alone would take over
  # 40 seconds, at the target's `_about_.microseconds`. Gradients and the sampler make that up to 30 times as long.
  - where: {target: [alanine_dipeptide, lj55, lgcp], planned_evals: [10000000]}
    set: {seeds: 0}
  - where: {target: [lgcp], planned_evals: [1000000]}
    set: {seeds: 0}
  - where: {target: [alanine_dipeptide, lj55, lgcp], sampler: [fab, pis, dds, cmcd, scld]}
    set: {seeds: 0}
  - where: {target: [lgcp], sampler: [flow_vi]}
    set: {seeds: 0}
