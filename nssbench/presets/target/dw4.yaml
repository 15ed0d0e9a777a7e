_target_: nssbench.targets.particles.clusters.dw4
_about_:
  summary: Four particles in a plane with a double well in each distance (DW-4), d = 6
  label: DW-4
  nats: 8
  microseconds: 0.05
scale: 3.0  # the sd of the starting distribution
