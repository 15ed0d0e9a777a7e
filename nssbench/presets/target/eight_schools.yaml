_target_: nssbench.targets.bayesian.eight_schools.eight_schools
_about_:
  summary: Centred hierarchical model of coaching effects in eight schools, from Inference Gym, d = 10
  label: EightSchools (d = 10)
  nats: 9
  microseconds: 0.01
