# The steps that .ci/run and .ci/full share.

install_debian_packages() {
  local need missing=()
  for need in /usr/sbin/nginx:nginx-light /usr/bin/curl:curl /usr/bin/openssl:openssl /usr/bin/python3:python3 \
    /bin/ps:procps /usr/bin/lsof:lsof /usr/bin/tinyproxy:tinyproxy-bin /usr/sbin/nft:nftables /bin/ip:iproute2 \
    /usr/bin/docker-registry:docker-registry /usr/bin/skopeo:skopeo /usr/bin/promtool:prometheus \
    /usr/bin/ansible-playbook:ansible-core /usr/bin/zsh:zsh /usr/bin/mandoc:mandoc /usr/bin/git:git; do
    [ -x "${need%:*}" ] || missing+=("${need#*:}")
  done
  if [ ${#missing[@]} -gt 0 ]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
  fi
}

install_npm_packages() {
  npm ci
  node --import tsx scripts/ci/tested-nodes.ts "$work/node"
}

# Debian's Ansible is years old, so the playbook also runs on the newest.
install_newest_ansible() {
  micromamba create --yes --quiet --prefix "$work/ansible" --override-channels --channel conda-forge ansible-core
  "$work/ansible/bin/ansible-playbook" --version < /dev/null
}

debian_lane() {
  step "Debian's packages" install_debian_packages
}

npm_and_conda_lane() {
  step "npm's packages, and each tested version of Node" install_npm_packages
  step "conda-forge's ansible-core, with micromamba" install_newest_ansible
}

# Installs all that the other steps need, and names the versions of Node.
prepare() {
  side_by_side debian_lane npm_and_conda_lane
  stop_if_failed
  mapfile -t versions < <(ls -v "$work/node")
  oldest=${versions[0]}
  mac_node=$(node -p 'require("./scripts/bundled-node.json").platforms["darwin-arm64"].version')
  linux_node=$(node -p 'require("./scripts/bundled-node.json").platforms["linux-x64"].version')
}

check_source() {
  step "format" npm run format:check
  step "lint" npm run lint
  step "types" npm run typecheck
}

# Installs the package as a user would, and runs its demo.
# Usage: try_package SOURCE
try_package() {
  cd "$(mktemp -d "$work/prefix.XXXXXX")"
  # `npm ci` has just filled the cache with all that a build from git needs.
  npm_config_prefer_offline=true npm install --global --prefix "$PWD" "$1"
  bin/anka-auth-proxy demo | tail -n 3
}

try_tarball() {
  local name
  name=$(npm pack --silent --pack-destination "$work")
  try_package "$work/$name"
}

# A step with that version as `node`, and with a seed of its own for the property tests.
# Usage: step_on VERSION TITLE COMMAND...
step_on() {
  step "Node $1: $2" with_node "$1" "${@:3}"
}

with_node() {
  [ -x "$work/node/$1/bin/node" ]
  PATH="$work/node/$1/bin:$PATH" SEED=${1//./} "${@:2}"
}

# From here on, steps run side by side, so none of them may build dist/ again while another uses it.
stop_rebuilding() {
  export ANKA_TEST_KEEP_BUILD=1
}

# Usage: request_path VERSION
request_path() {
  step_on "$1" "the request path and the demo" \
    npm test -- test/daemon/ test/shared/net/ test/demo/
}

# Usage: soak VERSION
soak() {
  step_on "$1" "a short soak" npm run test:isolated -- \
    --node --import tsx scripts/soak/main.ts --node /isolated/node --templates 50 --seed "${1//./}"
}

external_tests() {
  step_on "$mac_node" "the tests with other programs" npm run test:external
}

playbook_on_newest_ansible() {
  step_on "$mac_node" "the playbook on the newest Ansible" \
    with_newest_ansible npm run test:external -- test/external/ansible.test.js
}

with_newest_ansible() {
  PATH="$work/ansible/bin:$PATH" "$@"
}

# The isolated tests run one at a time. This file is the slowest, so it gets a copy of the machine to itself.
daemon_tests() {
  step_on "$mac_node" "the isolated tests of a daemon" npm run test:isolated -- test/isolated/root.test.js
}

other_isolated_tests() {
  step_on "$mac_node" "the other isolated tests" npm run test:isolated -- --exclude test/isolated/root.test.js
}
