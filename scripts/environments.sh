# Sourced by scripts/run: choosing a Python, and making .venv (built) or .venv-core (the distribution's PETSc).

at_least() { [ -n "$1" ] && [ "$(printf '%s\n' "$1" "$2" | sort -V | head -n 1)" = "$2" ]; }
version_of() { "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null; }
is_new_python() { at_least "$(version_of "$1")" $OLDEST_PYTHON; }
# The same for an interpreter and for every venv made from it.
origin_of() { "$1" -c 'import os, sys; print(os.path.realpath(sys.base_prefix), sys.version_info[:2])' 2>/dev/null; }
same_python() { [ "$(origin_of "$1")" = "$(origin_of "$2")" ]; }
install_listed() { "$root/scripts/apt-install" $(grep -v '^#' "$root/scripts/$1") "${@:2}"; }

refuse_python() {
  local other advice="Install one (by apt, pyenv or conda), then name it:" found=python$OLDEST_PYTHON
  for other in $SYSTEM_PYTHON python3.{11..19}; do
    if is_new_python "$other"; then
      advice="This machine has one:" found=$(command -v "$other")
      break
    fi
  done
  {
    echo "scripts/run needs Python $OLDEST_PYTHON or later, but $1. $advice"
    echo "  TFL_PETSC_PYTHON=$found$(printf ' %q' "${as_typed[@]}")"
  } >&2
  exit 1
}

require_new_python() {
  local version
  if command -v "$1" >/dev/null; then
    version=$(version_of "$1") || refuse_python "$1 does not run"
    at_least "$version" $OLDEST_PYTHON || refuse_python "$1 is $version"
  elif [ "$1" = python3 ] || [ "$1" = $SYSTEM_PYTHON ]; then
    version=$("$root/scripts/apt-install" --version-of python3)
    at_least "$version" $OLDEST_PYTHON || refuse_python "the distribution's is ${version:-unknown}"
  else
    refuse_python "$1 is not found"
  fi
}

take_lock() {
  mkdir -p "$cache/logs"
  exec 9>"$cache/$1"
  flock -n 9 || { echo "Waiting for another scripts/run to finish its set-up"; flock 9; }
}

# Whether the venv $1 is in its place and, if $2 names an interpreter, was made from that.
is_usable() {
  [ "$(cat "$1/location" 2>/dev/null)" = "$root" ] && [ -x "$1/bin/python" ] || return 1
  [ -z "$2" ] || same_python "$2" "$1/bin/python"
}

make_venv() {
  [ ! -e "$venv" ] || echo "Making $venv anew, from $1"
  "$1" -m venv --clear "$venv"
  echo "$root" >"$venv/location"
}

# --- PETSc built from source

# Even one that is out of date: bringing it up to date keeps its PETSc, and what its user has added.
has_built_core() { [ -e "$root/.venv/ready-core" ] && is_usable "$root/.venv" "$named_python"; }
build_is_ready() { [ "$(cat "$venv/ready-$level" 2>/dev/null)" = "$recipe" ] && is_usable "$venv" "$named_python"; }
can_keep_venv() { is_usable "$venv" "$named_python" && is_new_python "$venv/bin/python"; }

set_up_build() {
  local python=${named_python:-python3} extras=()
  if ! can_keep_venv; then
    require_new_python "$python"
    # Debian splits venv and the headers off each of its Pythons.
    if [[ $(realpath -q "$(command -v "$python")") =~ ^/usr/bin/(python3\.[0-9]+)$ ]]; then
      extras=("${BASH_REMATCH[1]}"-{venv,dev})
    fi
  fi
  take_lock lock
  if build_is_ready; then return; fi
  install_listed apt-packages.txt "${extras[@]}"
  can_keep_venv || make_venv "$python"
  PATH=$venv/bin:$PATH "$venv/bin/python" "$root/scripts/build_stack.py" "$level" "$cache"
  echo "$recipe" | tee "$venv/ready-core" >"$venv/ready-$level"
}

# --- The distribution's PETSc

distribution_will_do() {
  local package version
  case $named_python in
    "" | "$SYSTEM_PYTHON") ;;
    *) same_python "$named_python" $SYSTEM_PYTHON || return 1 ;;
  esac
  for package in python3-petsc4py-real=$OLDEST_PETSC python3=$OLDEST_PYTHON; do
    version=$("$root/scripts/apt-install" --version-of "${package%=*}") || exit
    if ! at_least "${version#*:}" "${package#*=}"; then
      echo "The distribution has no ${package%=*} ${package#*=} or later, so PETSc must be built" >&2
      return 1
    fi
  done
}

# The versions are part of it because an upgrade moves both Python's and PETSc's folders.
distribution_recipe() { echo "$recipe" "$(dpkg-query -W python3 python3-petsc4py-real 2>/dev/null)"; }
distribution_is_ready() { [ "$(cat "$venv/ready-core" 2>/dev/null)" = "$(distribution_recipe)" ]; }

set_up_distribution() {
  local release site log=$cache/logs/core.log
  take_lock lock-core
  if distribution_is_ready; then return; fi
  echo "Setting up $venv on the distribution's PETSc"
  install_listed apt-core.txt
  is_usable "$venv" $SYSTEM_PYTHON && [ -d "$venv/lib/python$(version_of $SYSTEM_PYTHON)" ] || make_venv $SYSTEM_PYTHON

  # Not --system-site-packages, which would let a NumPy in ~/.local or /usr/local hide the one that petsc4py needs.
  release=$(dpkg-query -W -f '${Version}' python3-petsc4py-real | grep -oE '[0-9]+\.[0-9]+' | head -n 1)
  site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
  printf 'import site; site.addsitedir("%s/lib/python3/dist-packages")\n' \
    /usr/lib/petscdir/petsc"$release"/*-real /usr >"$site/distribution.pth"
  printf '#!/bin/sh\nexec "$(dirname "$0")/python" -P -m pytest "$@"\n' >"$venv/bin/pytest"
  chmod +x "$venv/bin/pytest"

  if ! { "$venv/bin/python" -m pip install --no-index --no-build-isolation -e "$root" &&
    "$venv/bin/python" -c 'import tfl_petsc'; } >"$log" 2>&1; then
    tail -n 25 "$log"
    echo "The distribution's PETSc does not work here; the whole log is $log. To build one: scripts/run --core --build"
    exit 1
  fi
  distribution_recipe >"$venv/ready-core"
}
