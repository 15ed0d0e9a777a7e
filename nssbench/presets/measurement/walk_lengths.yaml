_target_: nssbench.runners.measurements.walk_lengths
_about_:
  summary: Evaluations that each kernel needs for one move inside a Gaussian's contour
  seconds: 5
dimension: 10
num_chains: 20000
