name: Release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  test:
    uses: ./.github/workflows/ci.yaml

  archive:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    # This sets the oldest glibc that the program runs on.
    container: rust:1.95-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - name: Install pip, which fetches the Envoy that the module is tuned in
        run: apt-get update -qq && apt-get install -qq --no-install-recommends python3-pip
      - run: make dist
      - name: Check that the tag is the program's version
        run: test "$(target/release/portcullis --version)" = "portcullis ${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with: {name: "${{ matrix.runner }}", path: dist}

  publish:
    needs: [test, archive]
    runs-on: ubuntu-24.04
    permissions: {contents: write, packages: write}
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - uses: docker/setup-buildx-action@v3
      - name: Publish the image for both processors
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}"
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<< "$GH_TOKEN"
          for pair in amd64:x86_64 arm64:aarch64; do
            platform=${pair%:*}
            mkdir "$RUNNER_TEMP/$platform"
            tar -xzf dist/portcullis-*-"${pair#*:}"-*.tar.gz -C "$RUNNER_TEMP/$platform" --strip-components=1
            docker buildx build --platform "linux/$platform" --build-context "program=$RUNNER_TEMP/$platform" \
              --tag "$image-$platform" --push .
          done
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
      - name: Publish the archives and the chart
        run: |
          helm package envoy/kubernetes/chart --app-version "${GITHUB_REF_NAME#v}" --version "${GITHUB_REF_NAME#v}" --destination dist
          gh release create "$GITHUB_REF_NAME" dist/* --verify-tag --notes "Before you upgrade, read docs/upgrading.md."
