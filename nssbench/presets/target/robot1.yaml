_target_: nssbench.targets.synthetic.robots.robot1
_about_:
  summary: A planar arm of ten links that must reach one goal, d = 10
  label: Robot, 1 goal
  nats: 17
  microseconds: 0.1
