_target_: nssbench.targets.bayesian.logistic.sonar
_about_:
  summary: Logistic regression on 208 sonar echoes, d = 61
  label: Sonar (d = 61)
  nats: 50
  microseconds: 0.4
