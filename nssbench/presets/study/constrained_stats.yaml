summary: Evaluations per move of the slice and random-walk kernels under a constraint
tables: [constrained_stats]
figures: [walk_length]
measurements:
  - {measurement: walk_lengths, measurement.dimension: [10, 50, 100]}
