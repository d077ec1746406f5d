# Podman with a store of its own. Sourced by tests/compose/run.

work=$keep/podman

fetch_engine() {
    local packages=(podman runc netavark aardvark-dns iptables iproute2 catatonit)
    if [ "$(dpkg-query -W -f '${db:Status-Status}\n' "${packages[@]}" 2>&1 | sort -u)" != installed ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${packages[@]}"
    fi
    if [ ! -x "$work/tools/bin/podman-compose" ]; then
        "$python" -m venv "$work/tools"
        "$work/tools/bin/pip" install -q podman-compose==1.6.0
    fi
}

start_engine() {
    export PATH=$PATH:$work/tools/bin
    export CONTAINERS_CONF=$work/containers.conf CONTAINERS_STORAGE_CONF=$work/storage.conf
    ip link set lo up
    cat >"$CONTAINERS_STORAGE_CONF" <<END
[storage]
driver = "overlay"
graphroot = "$work/store"
runroot = "/run/flea-podman"
END
    cat >"$CONTAINERS_CONF" <<END
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]  # Podman's own exceed some machines' limits
log_driver = "k8s-file"
[network]
network_backend = "netavark"
network_config_dir = "$work/networks"
[engine]
runtime = "runc"  # crun refuses hybrid cgroups
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "/run/flea-podman-engine"
END
}

stop_engine() {
    podman rm --all --force --depend --time 0 >/dev/null
    podman volume prune --force >/dev/null
}

remove_cgroups() { :; }  # Podman removes each container's own
