- id: certify-gate
  name: certify gate
  description: Proves every check in certify.toml. Name another manifest in `args`.
  entry: certify gate
  language: python
  minimum_pre_commit_version: "3.2.0"
  stages: [pre-commit, pre-merge-commit, manual]
  pass_filenames: false
  # A deleted model, or a weights file of any name, must also set it off.
  always_run: true
