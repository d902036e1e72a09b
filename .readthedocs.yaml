# For whoever hosts the site on Read the Docs. It is not hosted there now.
version: 2
build:
  os: ubuntu-24.04
  tools:
    python: "3.11"
  jobs:
    build:
      html:
        - make docs
        - mkdir -p $READTHEDOCS_OUTPUT
        - cp -r docs/_build/html $READTHEDOCS_OUTPUT
