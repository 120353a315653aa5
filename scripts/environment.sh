# Sourced by the other scripts: creates the project's virtual environment and installs into it.
#   PYTHON         the interpreter for a new environment; python3 by default
#   BAYESREL_VENV  where the environment is; .venv in the checkout by default
#   CONSTRAINTS    the versions to install; constraints.txt by default, and the newest if empty
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${BAYESREL_VENV:-$root/.venv}
constraints=${CONSTRAINTS-$root/constraints.txt}

# prepare [EXTRA]: install the project, with that extra, unless these requirements already are.
# Messages go to standard error, so that a command's own output stays clean.
prepare() {
  local extra=${1:-} python=${PYTHON:-python3}
  local stamp="$venv/installed-${extra:-base}"
  local wanted
  wanted="$root $(cat "$root/pyproject.toml" ${constraints:+"$constraints"} | cksum)"
  [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
  if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
      echo "bayesrel_jax needs Python 3.11 or later: set PYTHON to such an interpreter." >&2
      exit 1
    fi
    # --clear empties the folder, so it is given only one that is ours or an environment already.
    if [ "$venv" = "$root/.venv" ] || [ -f "$venv/pyvenv.cfg" ]; then
      "$python" -m venv --clear "$venv" >&2
    else
      "$python" -m venv "$venv" >&2
    fi
  fi
  echo "Installing bayesrel_jax${extra:+[$extra]} into $venv" >&2
  local install=("$venv/bin/python" -m pip install --quiet --editable "$root${extra:+[$extra]}")
  if [ -z "$constraints" ]; then
    "${install[@]}" >&2
  # A Python that is newer than the tested versions has no wheels of them. Do not compile them.
  elif ! "${install[@]}" --constraint "$constraints" --only-binary :all: >&2; then
    echo "The tested versions cannot be installed here. Trying the newest, which are untested." >&2
    "${install[@]}" >&2
  fi
  echo "$wanted" | tee "$venv/installed-base" >"$stamp"
}
