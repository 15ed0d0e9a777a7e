_target_: nssbench.runners.measurements.cost_on_a_chord
_about_:
  summary: Evaluations of a slice step on one interval, against the bracket's width
  seconds: 3
num_chains: 20000
