_target_: nssbench.targets.bayesian.logistic.german_credit
_about_:
  summary: Logistic regression on 1000 credit applicants, from Inference Gym, d = 25
  label: GermanCredit (d = 25)
  nats: 52
  microseconds: 0.9
