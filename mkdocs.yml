site_name: ltvjax
site_description: Finite-horizon H2 model reduction of linear time-varying systems
theme:
  name: readthedocs
nav:
  - index.md
  - methods.md
  - models.md
  - schedules.md
  - layers.md
  - periodic.md
  - checking.md
  - control.md
  - files.md
  - cli.md
  - training.md
  - transformations.md
  - theory.md
  - paper.md
  - benchmarks.md
  - limits.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
