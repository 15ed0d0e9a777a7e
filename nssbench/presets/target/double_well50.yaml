_target_: nssbench.targets.synthetic.wells.double_well50
_about_:
  summary: Five double wells and 45 normal factors of Berner et al. 2024, d = 50
  label: Double well (d = 50)
  nats: 25
  microseconds: 0.07
scale: 2.0  # the sd of the starting distribution
