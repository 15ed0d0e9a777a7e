_target_: nssbench.targets.synthetic.rastrigin.gaussian_rastrigin
_about_:
  summary: A Gaussian peak blended with a lattice of narrow ones, any d
  label: Gaussian-Rastrigin
  nats: 15
  microseconds: 0.1
dimension: 4
alpha: 0.5  # 1 is the Gaussian, 0 the lattice
