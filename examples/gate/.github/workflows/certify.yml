name: Controllers

on: [push, pull_request]

permissions:
  contents: read

jobs:
  gate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          lfs: true
      - uses: OWNER/certify@REF # the repository that holds certify, and a tag or commit of it
        with:
          junit: certify.xml
      - if: always()
        uses: actions/upload-artifact@v4
        with:
          name: certify
          path: certify.xml
