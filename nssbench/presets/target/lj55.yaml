_target_: nssbench.targets.particles.clusters.lj55
_about_:
  summary: Fifty-five Lennard-Jones particles in a trap (LJ-55), d = 162
  label: LJ-55
  nats: 170
  microseconds: 6
pair_factor: 2  # as in iDEM, ASBS and PTSD; bgflow and Blessing et al. 2024 have 1
scale: 1.0  # the sd of the starting distribution
