_target_: nssbench.targets.synthetic.wells.many_well
_about_:
  summary: Uneven double wells of Midgley et al. 2023 (FAB), any even d
  label: Many-well
  nats: 40
  microseconds: 0.05
dimension: 32
scale: 2.0  # the sd of the starting distribution
