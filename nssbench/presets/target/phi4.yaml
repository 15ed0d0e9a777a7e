_target_: nssbench.targets.synthetic.lattice.phi4
_about_:
  summary: Scalar field theory on a 14 x 14 lattice, as in Matthews et al. 2022, d = 196
  label: Phi-4 (d = 196)
  nats: 150
  microseconds: 0.3
scale: 1.0  # the sd of the starting distribution
