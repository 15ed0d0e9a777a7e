_target_: nssbench.targets.synthetic.wells.many_well32
_about_:
  summary: Sixteen uneven double wells of Midgley et al. 2023 (FAB), d = 32
  label: Many-well (d = 32)
  nats: 40
  microseconds: 0.05
scale: 2.0  # the sd of the starting distribution
