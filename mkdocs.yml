site_name: cosim
site_description: Plan batteries and network measures on distribution feeders with OpenDSS
site_dir: build/site
use_directory_urls: false  # so that the built pages open from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/load-data.md
      - how-to/measured-data.md
      - how-to/tariff.md
      - how-to/no-plan.md
      - how-to/hosting-map.md
      - how-to/weather-days.md
      - how-to/long-runs.md
      - how-to/upgrading.md
      - how-to/write-a-dispatcher.md
      - how-to/write-a-planner.md
      - how-to/stepping.md
      - how-to/helics.md
      - how-to/add-a-measure.md
      - how-to/add-a-limit.md
  - Reference:
      - reference/commands.md
      - reference/scenario.md
      - Inputs:
          - reference/circuits.md
          - reference/shapes-and-state.md
          - reference/profile-files.md
          - reference/measured-loads.md
          - reference/models-and-profiles.md
          - reference/tariffs.md
      - The network:
          - reference/loading.md
          - reference/inverters.md
          - reference/measures.md
      - Strategies:
          - reference/strategies.md
          - reference/dispatchers.md
          - least-cost: reference/planners/least-cost.md
          - network-lp: reference/planners/network-lp.md
          - grid-search: reference/planners/grid-search.md
          - ga-weighted: reference/planners/ga-weighted.md
          - npv: reference/planners/npv.md
          - season-rule: reference/planners/season-rule.md
          - pareto: reference/planners/pareto.md
          - loss-pso: reference/planners/loss-pso.md
      - Outputs:
          - reference/results.md
          - reference/hosting.md
          - reference/assumptions.md
      - reference/api.md
      - reference/troubleshooting.md
      - reference/glossary.md
  - Explanation:
      - How least-cost searches: explanation/least-cost-search.md
      - explanation/year.md
      - explanation/forecasts.md
      - explanation/economics.md
      - explanation/ageing.md
      - explanation/performance.md
      - explanation/architecture.md
