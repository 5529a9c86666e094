#!/usr/bin/env bash
# Make the systemd service ready to start: its user, its compiled kernels and its unit. Run it as
# root after `docker/install.sh PLATFORM /opt/pino`, and again after each upgrade.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
home=/var/cache/pino

if [[ $# -gt 0 || $EUID -ne 0 || ! -x /opt/pino/bin/pino ]]; then
    echo "usage: sudo docker/install.sh PLATFORM /opt/pino && sudo $0" >&2
    exit 2
fi

# The caches are under the home folder, so `sudo -u pino -H pino ...` fills the service's own.
if ! id pino >/dev/null 2>&1; then
    useradd --system --user-group --home-dir "$home" --shell /usr/sbin/nologin pino
elif [[ $(getent passwd pino | cut -d: -f6) != "$home" ]]; then
    usermod --home "$home" pino
fi
install --directory --mode 700 "$home"
chown --recursive pino: "$home"

# A Jetson's GPU devices belong to these groups. Not every system has both.
for group in video render; do
    if getent group "$group" >/dev/null; then
        usermod --append --groups "$group" pino
    fi
done

echo "compiling the kernels, which takes minutes"
(cd "$home" && runuser --user pino -- env --ignore-environment HOME="$home" /opt/pino/bin/python -) \
    <"$here/precompile.py"

install -D --mode 644 "$here/pino.service" /etc/systemd/system/pino.service
if [[ -d /run/systemd/system ]]; then
    systemctl daemon-reload
fi
echo "start the service with: sudo systemctl enable --now pino"
