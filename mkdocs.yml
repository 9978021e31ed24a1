site_name: jaxchoice
site_description: Bayesian choice models in JAX
strict: true
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters:
              - "!^_"
              # Methods that other layers use, and that may change.
              - "!^(sections|table|design|levels_design|selectable|formula|choices|chosen_rows|outcome_probabilities|subjects_in|starts|answered|where|cell|holdout_table|source_table|summary_table|crowds)$"
