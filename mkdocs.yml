site_name: bayesmatch
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
markdown_extensions:
  - toc:
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Types are in the signatures, and a docstring may describe a shape in their place.
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            members: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - Start: index.md
  - Models and data: [models.md, data.md, formulas.md, fitting.md, priors.md, intervals.md]
  - Results: [comparison.md, counterfactuals.md, robustness.md, sorting.md, plots.md, tables.md, studies.md]
  - Other models: [estimators.md, log-linear.md, continuous.md, same_sex.md, wages.md]
  - Trust: [notes.md, troubleshooting.md, limits.md, validation.md, performance.md]
  - Reference: [files.md, datasets.md, api.md, references.md, architecture.md]
