summary: One or two small cells of each study, to try the report on a CPU
rules:
  - set:
      seeds: 0
      sampler.num_live: 60
      sampler.num_delete: 30
      sampler.num_steps: 3
      target.num_months: 48
  - where: {study: [gpu_samplers], sampler: [smc_rw]}
    set: {seeds: 1, sampler.num_steps: 30}
  - where: {study: [scaling], tag: [population], target: [german_credit], sampler.num_live: [100, 200]}
    scale: 0.6
    set: {seeds: 1}
  - where: {study: [gp_ultranest], sampler: [nss, ultranest]}
    set: {seeds: 1, max_seconds: 2}
  - where: {study: [gpu_kernel, gpu_alone], target: [mog10, sp500]}
    set: {seeds: 1}
  - where: {study: [gpu_batches], target: [mog10]}
    set: {seeds: 3}
  - where: {study: [gpu_large, gpu_hard], target: [lgcp, phi4]}
    set: {seeds: 1, max_evals: 200}
  - where: {study: [gpu_neural], sampler: [flow_vi]}
    set: {seeds: 1, sampler.width: 8, sampler.batch_size: 16, sampler.num_iterations: 5, sampler.num_draws: 100}
