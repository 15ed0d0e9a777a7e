_target_: nssbench.targets.particles.clusters.lj13
_about_:
  summary: Thirteen Lennard-Jones particles in a trap (LJ-13), d = 36
  label: LJ-13
  nats: 25
  microseconds: 0.5
pair_factor: 2  # as in iDEM, ASBS and PTSD; bgflow and Blessing et al. 2024 have 1
scale: 1.0  # the sd of the starting distribution
