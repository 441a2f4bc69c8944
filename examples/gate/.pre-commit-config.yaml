repos:
  - repo: ../certify # the URL or path of a clone of certify
    rev: REF # a tag or commit of it
    hooks:
      - id: certify-gate
