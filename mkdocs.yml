site_name: ifepanel
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - robust.md
  - data.md
  - models.md
  - choices.md
  - results.md
  - own-loss.md
  - saving.md
  - migrating.md
  - method.md
  - validation.md
  - performance.md
  - api.md
  - architecture.md
markdown_extensions: [tables, fenced_code, toc]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_source: false
