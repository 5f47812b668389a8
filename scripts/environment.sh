# Sourced by the other scripts: makes .venv if need be, and puts it first on PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
  for name in "${PYTHON:-python3}" python3.14 python3.13 python3.12 python3.11; do
    if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$name"
      return
    fi
  done
  echo "fishstream needs Python 3.11 or newer; name one in PYTHON" >&2
  return 1
}

# use_environment [EXTRA]: installs again only when pyproject.toml has changed.
use_environment() {
  local extra=${1:-} python
  local stamp=$root/.venv/installed-$extra
  if [[ ! -x $root/.venv/bin/python ]]; then
    python=$(find_python)
    "$python" -m venv "$root/.venv"
  fi
  if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing into $root/.venv" >&2
    "$root/.venv/bin/python" -m pip install --quiet --disable-pip-version-check \
      --editable "$root${extra:+[$extra]}" >&2
    cp "$root/pyproject.toml" "$stamp"
  fi
  export PATH=$root/.venv/bin:$PATH
}
