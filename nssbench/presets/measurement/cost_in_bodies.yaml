_target_: nssbench.runners.measurements.cost_in_bodies
_about_:
  summary: Evaluations of a slice step in ellipsoids and cubes, and the best width
  seconds: 5
dimension: 10
num_chains: 4000
