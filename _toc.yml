# The sidebar shows the chapters. A page under `sections` is reached by links in the text.
format: jb-book
root: book/index
parts:
  - caption: The method
    chapters:
      - file: book/textbook
      - file: book/metric
      - file: book/message-passing
      - file: book/denoisers
      - file: book/decoupling
      - file: book/estimator
      - file: book/corollaries
  - caption: The paper's figures
    chapters:
      - file: notebooks/diagrams
      - file: notebooks/figure3
      - file: notebooks/figure4
      - file: notebooks/figure5
      - file: notebooks/figure6
      - file: book/report
  - caption: The audit
    chapters:
      - file: notebooks/hard_region
      - file: notebooks/exact_answer
      - file: notebooks/border
      - file: notebooks/every_metric
      - file: notebooks/mismatch
      - file: book/corrections
  - caption: Your own measurements
    chapters:
      - file: notebooks/planning
      - file: book/guide/recover
        sections:
          - file: book/guide/structure
          - file: notebooks/matrix_free
      - file: book/guide/files
        sections:
          - file: notebooks/your_data
      - file: notebooks/mri
      - file: notebooks/hubble
      - file: notebooks/photograph
  - caption: Guide
    chapters:
      - file: book/guide/rerun
        sections:
          - file: book/guide/publish
          - file: book/guide/cluster
      - file: book/guide/extend
      - file: notebooks/benchmark
  - caption: Reference
    chapters:
      - file: book/api
        sections:
          - file: book/implementation
          - file: notebooks/illustrations
      - file: book/notation
        sections:
          - file: book/bibliography
