site_name: nssbench
strict: true
# So that site/index.html works without a server.
use_directory_urls: false

hooks: [scripts/site_pages.py]

# Nothing is fetched from the network.
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light mode}
extra:
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search: {separator: '[\s\-=,:;()]+'}
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_pages.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_"]

nav:
  - Start: index.md
  - Results:
      - The leaderboard: results/leaderboard/index.md
      - The reproduction: results/published/index.md
      - The race on calls: results/call_race/README.md
  - Walk-throughs:
      - Your own model: tutorial_model.md
      - Compare a sampler: tutorial_sampler.md
      - Add a target: tutorial_target.md
      - Reproduce the paper: tutorial_paper.md
  - Your model:
      - Your own target: own_target.md
      - Priors: priors.md
      - Precision: precision.md
      - Reading a result: results.md
      - Warnings: diagnostics.md
      - Fast starts and new data: fast_starts.md
      - Costly likelihoods: costly_likelihoods.md
      - bilby and Cobaya: frameworks.md
  - Your sampler:
      - Scoring your samples: compare.md
      - Files of samples: sample_files.md
      - Your own sampler: own_sampler.md
      - Metrics: metrics.md
      - Targets: targets.md
      - Molecules: molecules.md
      - Truths and reference draws: truths.md
      - Certifying a target: certify.md
  - The paper:
      - Reproducing the paper: paper.md
      - Verdicts: verdicts.md
      - Where we differ: differences.md
  - Samplers:
      - Samplers: samplers.md
      - How the baselines tune themselves: baselines.md
      - Equal cost: planned_evals.md
      - nss_plus: nss_plus.md
      - Parallel tempering: parallel_tempering.md
      - Neural samplers: neural.md
      - Other libraries: peers.md
      - Benchmarks: benchmarks.md
  - Running:
      - The command line: cli.md
      - Your own YAML: configs.md
      - Reusing stored runs: reuse.md
      - Long and large runs: long_runs.md
      - GPUs: gpu.md
      - Clusters: clusters.md
  - Output:
      - Tables and reports: tables.md
      - Stored runs: format.md
  - The code:
      - The Python API: api.md
      - Architecture: architecture.md
      - Changelog: CHANGELOG.md
