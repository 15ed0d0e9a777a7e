_target_: nssbench.targets.synthetic.rosenbrock.rosenbrock10
_about_:
  summary: Rosenbrock's curved valley, as in Lange 2023, d = 10
  label: Rosenbrock (d = 10)
  nats: 38
  microseconds: 0.02
