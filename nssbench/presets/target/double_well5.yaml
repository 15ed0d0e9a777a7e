_target_: nssbench.targets.synthetic.wells.double_well5
_about_:
  summary: Five double wells of Berner et al. 2024, d = 5
  label: Double well (d = 5)
  nats: 12
  microseconds: 0.02
scale: 2.0  # the sd of the starting distribution
