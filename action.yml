name: certify gate
description: Fails unless every learned controller in a manifest is proved to meet its Lyapunov conditions.
branding:
  icon: check-circle
  color: blue

inputs:
  manifest:
    description: The manifest, relative to the workspace.
    default: certify.toml
  junit:
    description: Where to write JUnit XML. None is written by default.
    default: ""
  timeout:
    description: Seconds for each check that sets none of its own.
    default: "600"
  replay:
    description: If true, a check passes only if the second checker agrees too.
    default: "false"
  python-version:
    description: The Python that runs certify. The job's own Python is left as it is.
    default: "3.12"

runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: ${{ inputs.python-version }}
        update-environment: false

    - name: Install certify in an environment of its own
      id: install
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        # With update-environment off, nothing else tells this Python where its own libpython is.
        libraries="$(dirname "$PYTHON")/../lib"
        export LD_LIBRARY_PATH="$libraries${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
        home="$RUNNER_TEMP/certify"
        "$PYTHON" -m venv "$home"
        if [ -d "$home/Scripts" ]; then bin="$home/Scripts"; else bin="$home/bin"; fi
        "$bin/python" -m pip install --quiet "$GITHUB_ACTION_PATH"
        echo "certify=$bin/certify" >> "$GITHUB_OUTPUT"
        echo "libraries=$LD_LIBRARY_PATH" >> "$GITHUB_OUTPUT"

    - name: Run the gate
      shell: bash
      env: # inputs pass through the environment, so that the shell never reads them as code
        CERTIFY: ${{ steps.install.outputs.certify }}
        LD_LIBRARY_PATH: ${{ steps.install.outputs.libraries }}
        MANIFEST: ${{ inputs.manifest }}
        JUNIT: ${{ inputs.junit }}
        TIMEOUT: ${{ inputs.timeout }}
        REPLAY: ${{ inputs.replay == 'true' && '--replay' || '' }}
      run: |
        "$CERTIFY" gate --timeout "$TIMEOUT" ${REPLAY:+--replay} ${JUNIT:+"--junit=$JUNIT"} -- "$MANIFEST"
