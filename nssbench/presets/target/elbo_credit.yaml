_target_: nssbench.targets.bayesian.logistic.elbo_credit
_about_:
  summary: German credit as in Blessing et al. 2024, with no prior term, d = 25
  label: Credit (d = 25)
  nats: 85
  microseconds: 1
scale: 5.0  # the sd of the starting distribution
