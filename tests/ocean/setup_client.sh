#!/usr/bin/env bash
# Installs Ocean's own client, its contracts and the anvil chain into .venv-ocean. The client pins old libraries,
# so it cannot share aifu's environment. Needs npm.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
target=$here/../../.venv-ocean

stamp=$(cat "$here/setup_client.sh" "$here/client-requirements.txt" | cksum)
[ "$(cat "$target/installed" 2>/dev/null)" = "$stamp" ] && exit

case "$(uname -s)-$(uname -m)" in
  Linux-x86_64) anvil=@foundry-rs/anvil-linux-amd64 ;;
  Linux-aarch64) anvil=@foundry-rs/anvil-linux-arm64 ;;
  Darwin-x86_64) anvil=@foundry-rs/anvil-darwin-amd64 ;;
  Darwin-arm64) anvil=@foundry-rs/anvil-darwin-arm64 ;;
  *) echo "There is no build of anvil for this system." >&2 && exit 1 ;;
esac

"${PYTHON:-python3}" -m venv --clear "$target"
npm install --prefix "$target" --silent --ignore-scripts --no-audit --no-fund --no-update-notifier "$anvil@1.7.1"
install -m 755 "$target/node_modules/$anvil/bin/anvil" "$target/bin/anvil"
rm -r "$target/node_modules"
"$target/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile --no-deps \
  --requirement "$here/client-requirements.txt"
echo "$stamp" >"$target/installed"
