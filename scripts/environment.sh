# Sourced by the other scripts: creates the project's virtual environment and installs into it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

# prepare [EXTRA]: install the project, with that extra, unless this pyproject.toml already is.
# Messages go to standard error, so that a command's own output stays clean.
prepare() {
  local extra=${1:-} python=${PYTHON:-python3}
  local stamp="$venv/installed-${extra:-base}"
  local wanted
  wanted="$root $(cksum <"$root/pyproject.toml")"
  [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
  if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
      echo "bayesrel_jax needs Python 3.11 or later: set PYTHON to such an interpreter." >&2
      exit 1
    fi
    "$python" -m venv --clear "$venv" >&2
  fi
  echo "Installing bayesrel_jax${extra:+[$extra]} into $venv" >&2
  "$venv/bin/python" -m pip install --quiet --editable "$root${extra:+[$extra]}" >&2
  echo "$wanted" | tee "$venv/installed-base" >"$stamp"
}
