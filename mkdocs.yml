site_name: jaxiv
site_dir: out/site
strict: true
use_directory_urls: false  # so that it can be read from the disk
exclude_docs: "*.py*"
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - Studies: [simulate.md, results.md, sweeps.md, reporting.md, recipes.md, tuning.md, cli.md]
  - Methods: [methods.md, intervals.md, nonlinear.md, dependent.md, fit.md, theory.md, paper.md]
  - Your own code: [extending.md]
  - Machines: [speed.md, scale.md, cluster.md, gpu.md, design.md]
  - Reference: reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # our classes become dataclasses as they are defined
            extensions: [docs/fences.py]
            show_root_heading: true
            heading_level: 3
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options:
              ignore_init_summary: true
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # one entry may name several; tests/test_reference.py checks them
