_target_: nssbench.targets.synthetic.robots.robot4
_about_:
  summary: A planar arm of ten links that must reach one of four goals, d = 10
  label: Robot, 4 goals
  nats: 15
  microseconds: 0.1
