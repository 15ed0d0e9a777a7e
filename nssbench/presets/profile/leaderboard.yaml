summary: The published leaderboard, less the cells that are too costly for a CPU; sized for 16 hours of one core
# No cell is reduced, and cost alone spares one, whatever its sampler.
rules:
  # A run is stopped after 20 minutes of sampling.
  - set: {max_seconds: 1200}
  # A cell is not started if its planned calls alone would take over 100 seconds, at the target's
  # `_about_.microseconds`. With gradients and a sampler's own work, that is some ten times as long.
  - where: {target: [alanine_dipeptide, lgcp], planned_evals: [10000000]}
    set: {seeds: 0}
