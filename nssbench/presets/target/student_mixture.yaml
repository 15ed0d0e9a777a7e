_target_: nssbench.targets.synthetic.shifted_mixtures.student_mixture
_about_:
  summary: Ten products of Student's t of Blessing et al. 2024, d = 2 or 50
  label: Student mixture
  nats: 25
  microseconds: 0.5
dimension: 2  # or 50
scale: 15.0  # the sd of the starting distribution
means: null  # your own instance: a .npy file with a row for each component
