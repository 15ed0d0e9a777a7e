_target_: nssbench.targets.bayesian.logistic.ionosphere
_about_:
  summary: Logistic regression on 351 radar returns, d = 35
  label: Ionosphere (d = 35)
  nats: 40
  microseconds: 0.4
