#!/bin/sh
# Installs the Debian packages that are missing for "python" (making an environment) or for
# "display" (Qt's libraries, and a virtual screen). Without root it prints the line to run.
set -eu
command -v dpkg-query >/dev/null && command -v apt-get >/dev/null || exit 0

if [ "$1" = python ]; then
    python3 -c "import ensurepip, venv" 2>/dev/null && exit 0
    wanted="python3 python3-venv"
else
    wanted="libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 libxkbcommon-x11-0"
    wanted="$wanted libdbus-1-3 libegl1 libfontconfig1 libgl1"
    if [ -z "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]; then
        wanted="$wanted xvfb xauth libgl1-mesa-dri fonts-dejavu-core"
        # Qt needs GLib, which newer releases package under another name.
        /sbin/ldconfig -p | grep -q libglib-2.0 || wanted="$wanted libglib2.0-0"
    fi
fi

missing=""
for package in $wanted; do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q "ok installed" ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" -ne 0 ]; then
    echo "Some system packages are missing. Run this line, and then make again:" >&2
    echo "  sudo apt-get update && sudo apt-get install -y$missing" >&2
    exit 1
fi
apt-get update -qq
# shellcheck disable=SC2086
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
